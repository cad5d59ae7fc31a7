package main

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
)

type initOptions struct {
	genesis  *evmapp.Genesis
	dev      bool
	force    bool
	stakes   []string
	minStake string
	owners   []string
	funds    []string
}

func initCommand() *cobra.Command {
	o := initOptions{genesis: evmapp.NewGenesis()}
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Add the application's state to the engine's genesis file",
		Long: "Add the application's state to the genesis file that the engine's init or testnet wrote.\n" +
			"Each of its validators gets a deposit. Equal files and flags give equal results.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := engineConfig(cmd)
			if err != nil {
				return err
			}
			path := conf.GenesisFile()
			engine, err := home.LoadGenesis(path)
			if err != nil {
				return err
			}
			warnings := o.warnings(engine)
			if err := o.rewrite(engine, path); err != nil {
				return err
			}
			report := fmt.Sprintf("Wrote chain %d with %d validators to %s\n", o.genesis.ChainID, len(o.genesis.Validators), path)
			if o.dev {
				report += fmt.Sprintf("Funded the first ten accounts of %q.\nThose keys are public. Never send anything of value to them.\n", evmapp.DevMnemonic)
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), report, warnings)
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.dev, "dev", false, "fund the ten public development accounts, and let them own the validators in turn")
	flags.BoolVar(&o.force, "force", false, "replace an existing app_state")
	flags.StringSliceVar(&o.owners, "owner", nil, "address that owns all validators, or one address for each")
	flags.StringSliceVar(&o.funds, "fund", nil, "ADDRESS=ETHER to start with (repeatable)")
	flags.StringSliceVar(&o.stakes, "stake", []string{"1000"}, "stake in ether of all validators, or one amount for each")
	flags.StringVar(&o.minStake, "min-stake", formatEther((*big.Int)(o.genesis.MinStake)), "smallest deposit in ether")
	flags.Uint64Var(&o.genesis.ChainID, "chain-id", o.genesis.ChainID, "Ethereum chain id")
	flags.Uint64Var(&o.genesis.GasLimit, "gas-limit", o.genesis.GasLimit, "gas limit of a block")
	flags.Uint16Var(&o.genesis.MaxValidators, "max-validators", o.genesis.MaxValidators, "how many of the largest deposits are validators")
	return cmd
}

// warnings names what the engine's genesis file makes of this application's stakes.
func (o *initOptions) warnings(engine *home.Genesis) (text string) {
	validators, rules := engine.Doc.Validators, engine.Params.Rules()
	if len(o.stakes) == 1 && slices.ContainsFunc(validators, func(v cmttypes.GenesisValidator) bool { return v.Power != validators[0].Power }) {
		text += "The validators' uneven powers were replaced by equal stakes. --stake takes one amount for each.\n"
	}
	if rules.BySeats {
		text += "This chain counts seats, so a few deposits of --min-stake can halt it. To count stake, set linsbft.voting to \"stake\".\n"
	}
	if rules.EvenLeaders {
		text += "This chain draws leaders evenly, so the smallest deposit earns as many block rewards as the largest.\n"
	}
	return text
}

func (o *initOptions) rewrite(engine *home.Genesis, path string) (err error) {
	if len(engine.Doc.AppState) > 0 && !o.force {
		return fmt.Errorf("%s already has an app_state; --force replaces it", path)
	}
	o.genesis.EpochLength = uint64(engine.Params.EpochLength)
	if err := errors.Join(o.addValidators(engine.Doc.Validators), o.addFunds()); err != nil {
		return err
	}
	if engine.Doc.AppState, err = o.genesis.AppState(); err != nil {
		return err
	}
	// The file gets the powers that InitChain will give, so that a verifier can start from it.
	for i, validator := range o.genesis.Validators {
		engine.Doc.Validators[i].Power = new(big.Int).Div((*big.Int)(validator.Stake), evmapp.Ether(1)).Int64()
	}
	return engine.Save(path)
}

func (o *initOptions) addValidators(validators []cmttypes.GenesisValidator) error {
	if len(o.stakes) != 1 && len(o.stakes) != len(validators) {
		return fmt.Errorf("give one --stake, or one for each of the %d validators", len(validators))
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
		stake, err := parseEther(o.stakes[i%len(o.stakes)])
		if err != nil {
			return fmt.Errorf("--stake: %w", err)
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
