package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/tempfile"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/evmapp"
)

type initOptions struct {
	genesis  *evmapp.Genesis
	dev      bool
	force    bool
	stake    string
	minStake string
	owners   []string
	funds    []string
}

func initCommand(home *string) *cobra.Command {
	o := initOptions{genesis: evmapp.NewGenesis()}
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Add the application's state to the engine's genesis file",
		Long: "Add the application's state to the genesis file that the engine's init or testnet wrote.\n" +
			"Each of its validators gets a deposit. Equal files and flags give equal results.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			path := filepath.Join(*home, "config", "genesis.json")
			if err := o.rewrite(path); err != nil {
				return err
			}
			report := fmt.Sprintf("Wrote chain %d with %d validators to %s\n", o.genesis.ChainID, len(o.genesis.Validators), path)
			if o.dev {
				report += fmt.Sprintf("Funded the first ten accounts of %q.\nThose keys are public. Never send anything of value to them.\n", evmapp.DevMnemonic)
			}
			_, err := fmt.Fprint(cmd.OutOrStdout(), report)
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.dev, "dev", false, "fund the ten public development accounts, and let them own the validators in turn")
	flags.BoolVar(&o.force, "force", false, "replace an existing app_state")
	flags.StringSliceVar(&o.owners, "owner", nil, "address that owns all validators, or one address for each")
	flags.StringSliceVar(&o.funds, "fund", nil, "ADDRESS=ETHER to start with (repeatable)")
	flags.StringVar(&o.stake, "stake", "1000", "each validator's stake in ether")
	flags.StringVar(&o.minStake, "min-stake", formatEther((*big.Int)(o.genesis.MinStake)), "smallest deposit in ether, and so the price of a free seat")
	flags.Uint64Var(&o.genesis.ChainID, "chain-id", o.genesis.ChainID, "Ethereum chain id")
	flags.Uint64Var(&o.genesis.GasLimit, "gas-limit", o.genesis.GasLimit, "gas limit of a block")
	flags.Uint16Var(&o.genesis.MaxValidators, "max-validators", o.genesis.MaxValidators, "how many of the largest deposits are validators")
	return cmd
}

func (o *initOptions) rewrite(path string) error {
	data, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		return fmt.Errorf("%w; run the engine's init first", err)
	}
	doc, err := cmttypes.GenesisDocFromJSON(data)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if len(doc.AppState) > 0 && string(doc.AppState) != "null" && !o.force {
		return fmt.Errorf("%s already has an app_state; --force replaces it", path)
	}
	// Editing the file as a map keeps the sections that CometBFT does not know.
	var sections map[string]json.RawMessage
	if err := json.Unmarshal(data, &sections); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if err := errors.Join(o.copyEpochLength(sections["linsbft"]), o.addValidators(doc.Validators), o.addFunds()); err != nil {
		return err
	}
	if sections["app_state"], err = o.genesis.AppState(); err != nil {
		return err
	}
	if data, err = json.MarshalIndent(sections, "", "  "); err != nil {
		return err
	}
	return tempfile.WriteFileAtomic(path, append(data, '\n'), 0o644)
}

func (o *initOptions) copyEpochLength(section json.RawMessage) error {
	if section == nil {
		return nil
	}
	var engine struct {
		EpochLength json.Number `json:"epoch_length"` // quoted or not
	}
	if err := json.Unmarshal(section, &engine); err != nil {
		return fmt.Errorf("the genesis file's linsbft section: %w", err)
	}
	if engine.EpochLength == "" || engine.EpochLength == "0" {
		return nil
	}
	if err := json.Unmarshal([]byte(engine.EpochLength), &o.genesis.EpochLength); err != nil {
		return fmt.Errorf("the genesis file's linsbft.epoch_length: %w", err)
	}
	return nil
}

func (o *initOptions) addValidators(validators []cmttypes.GenesisValidator) error {
	stake, err := parseEther(o.stake)
	if err != nil {
		return fmt.Errorf("--stake: %w", err)
	}
	minStake, err := parseEther(o.minStake)
	if err != nil {
		return fmt.Errorf("--min-stake: %w", err)
	}
	o.genesis.MinStake = (*math.HexOrDecimal256)(minStake)
	owners, err := o.parseOwners(len(validators))
	if err != nil {
		return err
	}
	for i, validator := range validators {
		if validator.PubKey.Type() != ed25519.KeyType {
			return fmt.Errorf("validator %d has a %s key, and only ed25519 is supported", i, validator.PubKey.Type())
		}
		o.genesis.AddValidator(validator.PubKey.Bytes(), owners[i%len(owners)], stake)
	}
	return nil
}

func (o *initOptions) parseOwners(validators int) ([]common.Address, error) {
	var owners []common.Address
	if len(o.owners) == 0 && o.dev {
		for _, account := range evmapp.DevAccounts() {
			owners = append(owners, account.Address)
		}
		return owners, nil
	}
	if len(o.owners) == 0 || len(o.owners) != 1 && len(o.owners) != validators {
		return nil, fmt.Errorf("give --dev, one --owner, or one for each of the %d validators", validators)
	}
	for _, text := range o.owners {
		if !common.IsHexAddress(text) {
			return nil, fmt.Errorf("--owner: %q is not an address", text)
		}
		owners = append(owners, common.HexToAddress(text))
	}
	return owners, nil
}

func (o *initOptions) addFunds() error {
	if o.dev {
		o.genesis.FundDevAccounts()
	}
	for _, text := range o.funds {
		address, amount, _ := strings.Cut(text, "=")
		balance, err := parseEther(amount)
		if err != nil || !common.IsHexAddress(address) {
			return fmt.Errorf("--fund: %q is not ADDRESS=ETHER", text)
		}
		o.genesis.Alloc[common.HexToAddress(address)] = types.Account{Balance: balance}
	}
	return nil
}

const etherDecimals = 18

// parseEther turns a decimal amount of ether into wei, without rounding.
func parseEther(text string) (*big.Int, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	if whole == "" || strings.Trim(whole+fraction, "0123456789") != "" || len(fraction) > etherDecimals {
		return nil, fmt.Errorf("%q is not an amount of ether, such as 32 or 0.5", text)
	}
	wei, _ := new(big.Int).SetString(whole+fraction+strings.Repeat("0", etherDecimals-len(fraction)), 10)
	return wei, nil
}

func formatEther(wei *big.Int) string {
	text := new(big.Rat).SetFrac(wei, evmapp.Ether(1)).FloatString(etherDecimals)
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
}
