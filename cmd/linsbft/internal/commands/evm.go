package commands

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/spf13/pflag"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/devnet"
	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node"
)

const evmFlagPrefix = "evm."

// addEVMFlags adds the settings that the nodes of one machine can share.
func addEVMFlags(flags *pflag.FlagSet, c *evmapp.Config) {
	flags.StringSliceVar(&c.RPCOrigins, "evm.rpc-origins", c.RPCOrigins, "web origins that may call Ethereum JSON-RPC; * for all")
	flags.StringSliceVar(&c.RPCHosts, "evm.rpc-hosts", c.RPCHosts, "host names that Ethereum JSON-RPC answers to; * for all")
	flags.BoolVar(&c.Tracing, "evm.tracing", c.Tracing, "serve debug_trace*, for trusted callers only")
	flags.Uint64Var(&c.SnapshotInterval, "evm.snapshot-interval", c.SnapshotInterval, "heights between state-sync snapshots; 0 for none")
	flags.IntVar(&c.CacheMB, "evm.cache", c.CacheMB, "megabytes of database and trie cache")
}

// givenEVMFlags returns the evm flags on the command line. With another
// application they would do nothing without a word, so that is an error.
func givenEVMFlags(flags *pflag.FlagSet, app string) ([]*pflag.Flag, error) {
	var given []*pflag.Flag
	flags.Visit(func(flag *pflag.Flag) {
		if strings.HasPrefix(flag.Name, evmFlagPrefix) {
			given = append(given, flag)
		}
	})
	if len(given) > 0 && app != devnet.EVM {
		return nil, fmt.Errorf("--%s is for the built-in application %s, but the application is %s", given[0].Name, devnet.EVM, app)
	}
	return given, nil
}

// asArgument spells a flag for another process.
func asArgument(flag *pflag.Flag) string {
	if list, ok := flag.Value.(pflag.SliceValue); ok {
		return "--" + flag.Name + "=" + strings.Join(list.GetSlice(), ",")
	}
	return "--" + flag.Name + "=" + flag.Value.String()
}

// runWithEVM runs the node with the EVM application in this process.
func runWithEVM(ctx context.Context, conf *cfg.Config, settings evmapp.Config, logger log.Logger, options []node.Option) error {
	if err := checkEVMHome(conf); err != nil {
		return err
	}
	settings.Home, settings.Logger = conf.RootDir, logger.With("module", "evm")
	app, err := evmapp.Open(settings)
	if err != nil {
		return fmt.Errorf("opening the EVM application: %w", err)
	}
	connect := func(engine node.Client) {
		app.Start(func(ctx context.Context, tx []byte) error {
			_, err := engine.BroadcastTxAsync(ctx, tx)
			return err
		})
	}
	err = node.Run(ctx, conf, append(options, node.WithApplication(app), node.WithStarted(connect))...)
	return errors.Join(err, app.Close())
}

// checkEVMHome checks what the application relies on but cannot see through ABCI.
func checkEVMHome(conf *cfg.Config) error {
	if conf.Mempool.Type != cfg.MempoolTypeFlood {
		return fmt.Errorf("mempool.type is %q, but the EVM application needs %q", conf.Mempool.Type, cfg.MempoolTypeFlood)
	}
	if conf.Mempool.KeepInvalidTxsInCache {
		return errors.New("mempool.keep-invalid-txs-in-cache must be false: the EVM application sends a skipped transaction again")
	}
	path := conf.GenesisFile()
	genesis, err := home.LoadGenesis(path)
	if err != nil {
		return err
	}
	var state *struct {
		EpochLength int64 `json:"epoch_length"`
	}
	if len(genesis.Doc.AppState) > 0 {
		if err := json.Unmarshal(genesis.Doc.AppState, &state); err != nil {
			return fmt.Errorf("%s: app_state: %w", path, err)
		}
	}
	if state == nil {
		return fmt.Errorf("%s has no app_state; write one with `evmapp init`", path)
	}
	if state.EpochLength < genesis.Params.EpochLength {
		return fmt.Errorf("%s: app_state.epoch_length is %d, below the engine's %d, so a validator could withdraw while it still votes",
			path, state.EpochLength, genesis.Params.EpochLength)
	}
	return nil
}
