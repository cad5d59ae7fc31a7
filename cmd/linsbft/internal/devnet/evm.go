package devnet

import (
	"encoding/json"
	"fmt"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
)

const (
	// EVM is the proxy_app name of the EVM application.
	EVM = "evm"
	// EVMAddressFlag is the flag of `start` that says where Ethereum JSON-RPC listens.
	EVMAddressFlag = "evm.rpc-address"

	evmStakeEther = 1000
)

// evmAddress is where a node serves Ethereum JSON-RPC.
func (o Options) evmAddress(node int) string {
	return fmt.Sprintf("127.0.0.1:%d", o.EVMPort+portStep*node)
}

// evmAppState funds the public accounts, and lets them own the validators in turn.
// InitChain gives back the powers of the file, so that a verifier can start from it.
func evmAppState(genesis *home.Genesis) (json.RawMessage, error) {
	state := evmapp.NewGenesis()
	state.EpochLength = uint64(genesis.Params.EpochLength)
	state.MaxValidators = uint16(genesis.Params.MaxValidators)
	state.FundDevAccounts()
	owners := evmapp.DevAccounts()
	for i, validator := range genesis.Doc.Validators {
		state.AddValidator(validator.PubKey.Bytes(), owners[i%len(owners)].Address, evmapp.Ether(validator.Power))
	}
	return state.AppState()
}

func evmGuide(options Options, _ []*cfg.Config) string {
	var guide strings.Builder
	fmt.Fprintf(&guide, "\nEthereum JSON-RPC is at http://%s and ws://%[1]s, with chain id %d.\n", options.evmAddress(0), evmapp.NewGenesis().ChainID)
	fmt.Fprintf(&guide, "Each next node's port is %d higher.\n\n", portStep)
	fmt.Fprintf(&guide, "The first ten accounts of %q are funded.\n", evmapp.DevMnemonic)
	fmt.Fprint(&guide, "Their keys are public. Never send anything of value to them, on any chain.\n\n")
	accounts := evmapp.DevAccounts()
	for i, account := range accounts {
		fmt.Fprintf(&guide, "  %d %s key 0x%x\n", i, account.Address, crypto.FromECDSA(account.Key))
	}
	fmt.Fprintf(&guide, `
Try:

  curl http://%s -H 'Content-Type: application/json' \
    -d '{"jsonrpc":"2.0","id":1,"method":"eth_getBalance","params":["%s","latest"]}'
`, options.evmAddress(0), accounts[0].Address)
	return guide.String()
}
