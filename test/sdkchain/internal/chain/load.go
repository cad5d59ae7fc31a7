package chain

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"

	"cosmossdk.io/math"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmttypes "github.com/cometbft/cometbft/types"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/spf13/cobra"
)

const holderFunds = 1_000_000_000

// holder is an account whose key follows from its number.
type holder struct {
	key     cryptotypes.PrivKey
	public  cryptotypes.PubKey
	address sdk.AccAddress
}

func newHolders(count uint16) []holder {
	holders := make([]holder, count)
	for i := range holders {
		key := secp256k1.GenPrivKeyFromSecret(fmt.Appendf(nil, "benchmark holder %d", i))
		public := key.PubKey()
		holders[i] = holder{key, public, sdk.AccAddress(public.Address())}
	}
	return holders
}

func coins(amount math.Int) sdk.Coins { return sdk.NewCoins(sdk.NewCoin(sdk.DefaultBondDenom, amount)) }

// newLoad holds what the benchmark needs of the SDK, which its own module does not import.
func newLoad(enc encoding) *cobra.Command {
	var holders uint16
	var count, gas uint64
	var chainID string
	state := &cobra.Command{
		Use:   "app-state",
		Short: "Print an app_state with the holders, for the list of genesis validators on standard input",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printAppState(cmd, enc, newHolders(holders))
		},
	}
	sends := &cobra.Command{
		Use:   "sends",
		Short: "Print bank sends in base64, from each holder in turn",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			all, out := newHolders(holders), bufio.NewWriter(cmd.OutOrStdout())
			for number := range count {
				tx, err := signSend(cmd, enc, all, authsigning.SignerData{ChainID: chainID}, number, gas)
				if err != nil {
					return err
				}
				fmt.Fprintln(out, base64.StdEncoding.EncodeToString(tx))
			}
			return out.Flush()
		},
	}
	sends.Flags().Uint64Var(&count, "count", 1, "number of transactions")
	sends.Flags().Uint64Var(&gas, "gas", 200_000, "gas limit of each")
	sends.Flags().StringVar(&chainID, "chain-id", "", "the chain for which they are signed")

	load := group("load", "Make a genesis and transactions for a benchmark. Its holders' keys are public", state, sends)
	load.PersistentFlags().Uint16Var(&holders, "holders", 1000, "number of funded accounts")
	// This replaces the root's hook, which would write a home.
	load.PersistentPreRunE = func(*cobra.Command, []string) error {
		if holders < 2 {
			return fmt.Errorf("--holders is %d, and a send needs two", holders)
		}
		return nil
	}
	return load
}

func printAppState(cmd *cobra.Command, enc encoding, holders []holder) error {
	input, err := io.ReadAll(cmd.InOrStdin())
	if err != nil {
		return err
	}
	var validators []cmttypes.GenesisValidator
	if err := cmtjson.Unmarshal(input, &validators); err != nil {
		return fmt.Errorf("the list of validators: %w", err)
	}
	if len(validators) > len(holders) {
		return fmt.Errorf("%d validators need as many holders to operate them", len(validators))
	}
	staking, staked, err := stakingState(validators, holders)
	if err != nil {
		return err
	}
	bank := banktypes.DefaultGenesisState()
	bank.Balances = []banktypes.Balance{{Address: authtypes.NewModuleAddress(stakingtypes.NotBondedPoolName).String(), Coins: coins(staked)}}
	var accounts authtypes.GenesisAccounts
	for i, h := range holders {
		accounts = append(accounts, authtypes.NewBaseAccount(h.address, h.public, uint64(i), 0))
		bank.Balances = append(bank.Balances, banktypes.Balance{Address: h.address.String(), Coins: coins(math.NewInt(holderFunds))})
	}
	state := moduleBasics().DefaultGenesis(enc.codec)
	state[authtypes.ModuleName] = enc.codec.MustMarshalJSON(authtypes.NewGenesisState(authtypes.DefaultParams(), accounts))
	state[banktypes.ModuleName] = enc.codec.MustMarshalJSON(bank)
	state[stakingtypes.ModuleName] = enc.codec.MustMarshalJSON(staking)
	return json.NewEncoder(cmd.OutOrStdout()).Encode(state)
}

// stakingState leaves the validators unbonded. InitChain bonds them, which is what tells the slashing module of them.
func stakingState(validators []cmttypes.GenesisValidator, operators []holder) (*stakingtypes.GenesisState, math.Int, error) {
	state, staked := stakingtypes.DefaultGenesisState(), math.ZeroInt()
	state.Params.MaxValidators = uint32(len(validators))
	for i, v := range validators {
		key, err := cryptocodec.FromCmtPubKeyInterface(v.PubKey)
		if err != nil {
			return nil, staked, err
		}
		operator := sdk.ValAddress(operators[i].address).String()
		validator, err := stakingtypes.NewValidator(operator, key, stakingtypes.Description{Moniker: v.Name})
		if err != nil {
			return nil, staked, err
		}
		validator, shares := validator.AddTokensFromDel(sdk.TokensFromConsensusPower(v.Power, sdk.DefaultPowerReduction))
		state.Validators, staked = append(state.Validators, validator), staked.Add(validator.Tokens)
		state.Delegations = append(state.Delegations, stakingtypes.NewDelegation(operators[i].address.String(), operator, shares))
	}
	return state, staked, nil
}

func signSend(cmd *cobra.Command, enc encoding, holders []holder, signer authsigning.SignerData, number, gas uint64) ([]byte, error) {
	const mode = signing.SignMode_SIGN_MODE_DIRECT
	size := uint64(len(holders))
	from, to := holders[number%size], holders[(number+size/2)%size]
	signer.Address, signer.PubKey, signer.AccountNumber, signer.Sequence = from.address.String(), from.public, number%size, number/size

	tx := enc.txs.NewTxBuilder()
	tx.SetGasLimit(gas)
	if err := tx.SetMsgs(banktypes.NewMsgSend(from.address, to.address, coins(math.OneInt()))); err != nil {
		return nil, err
	}
	// The signed bytes name the signer, so a blank signature goes in first.
	blank := signing.SignatureV2{PubKey: from.public, Data: &signing.SingleSignatureData{SignMode: mode}, Sequence: signer.Sequence}
	if err := tx.SetSignatures(blank); err != nil {
		return nil, err
	}
	signature, err := clienttx.SignWithPrivKey(cmd.Context(), mode, signer, tx, from.key, enc.txs, signer.Sequence)
	if err != nil {
		return nil, err
	}
	if err := tx.SetSignatures(signature); err != nil {
		return nil, err
	}
	return enc.txs.TxEncoder()(tx.GetTx())
}
