package cosmos

import (
	"context"
	"errors"
	"io"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/server/api"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/portable"
)

const anyPort = "tcp://127.0.0.1:0"

// counter is an application that counts its blocks. It has only the methods that these tests reach.
type counter struct {
	servertypes.Application
	// refuse, if set, may fail a block.
	refuse func(*abci.RequestFinalizeBlock) error

	height atomic.Int64
	closed atomic.Bool
	// networks has the chain that each service's client reported as it was registered.
	networks []string
}

func (c *counter) Info(*abci.RequestInfo) (*abci.ResponseInfo, error) {
	return &abci.ResponseInfo{LastBlockHeight: c.height.Load()}, nil
}

func (*counter) InitChain(*abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return &abci.ResponseInitChain{}, nil
}

func (*counter) PrepareProposal(*abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	return &abci.ResponsePrepareProposal{}, nil
}

func (*counter) ProcessProposal(*abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}

func (c *counter) FinalizeBlock(block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	if c.refuse != nil {
		if err := c.refuse(block); err != nil {
			return nil, err
		}
	}
	return &abci.ResponseFinalizeBlock{}, nil
}

func (c *counter) Commit() (*abci.ResponseCommit, error) {
	if c.closed.Load() {
		return nil, errors.New("the application is closed")
	}
	c.height.Add(1)
	return &abci.ResponseCommit{}, nil
}

func (c *counter) Close() error {
	c.closed.Store(true)
	return nil
}

func (c *counter) ask(clientCtx client.Context) {
	if status, err := clientCtx.Client.Status(context.Background()); err == nil {
		c.networks = append(c.networks, status.NodeInfo.Network)
	}
}

func (c *counter) RegisterTxService(clientCtx client.Context)         { c.ask(clientCtx) }
func (c *counter) RegisterTendermintService(clientCtx client.Context) { c.ask(clientCtx) }

func (c *counter) RegisterNodeService(clientCtx client.Context, _ serverconfig.Config) {
	c.ask(clientCtx)
}

func (c *counter) RegisterAPIRoutes(rest *api.Server, _ serverconfig.APIConfig) {
	c.ask(rest.ClientCtx)
}

// chain is the home of a lone validator, with its application.
type chain struct {
	t    *testing.T
	conf *cfg.Config
	app  *counter
}

func newChain(t *testing.T, mode portable.Mode) *chain {
	conf, err := portable.Init(t.TempDir(), mode)
	require.NoError(t, err)
	conf.P2P.ListenAddress, conf.RPC.ListenAddress = anyPort, ""
	conf.Consensus.TimeoutCommit, conf.Consensus.TimeoutPropose = time.Millisecond, time.Second
	require.NoError(t, home.SaveConfig(conf))
	return &chain{t: t, conf: conf, app: &counter{}}
}

func (c *chain) creator() servertypes.AppCreator {
	return makeCreator(func([]reflect.Value) servertypes.Application {
		c.app.closed.Store(false)
		return c.app
	})
}

// stock returns a root command as a chain has it before it adopts LinSBFT.
func (c *chain) stock(sdk server.StartCmdOptions) *cobra.Command {
	root := &cobra.Command{Use: "appd", SilenceUsage: true, SilenceErrors: true, PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
		return server.InterceptConfigsPreRunHandler(cmd, "", nil, cfg.DefaultConfig())
	}}
	root.SetOut(io.Discard)
	root.PersistentFlags().String("home", c.conf.RootDir, "")
	server.AddCommandsWithStartCmdOptions(root, c.conf.RootDir, c.creator(), nil, sdk)
	return root
}

// adopted returns a root command whose application has its database in memory, so that it can be run again.
func (c *chain) adopted(sdk server.StartCmdOptions, options ...portable.Option) *cobra.Command {
	if sdk.DBOpener == nil {
		sdk.DBOpener = inMemory
	}
	root := c.stock(sdk)
	require.NoError(c.t, AdoptWithOptions(root, c.creator(), sdk, options...))
	return root
}

func (c *chain) run(root *cobra.Command, args ...string) error {
	root.SetArgs(args)
	return root.ExecuteContext(servercmd.CreateExecuteContext(c.t.Context()))
}

func (c *chain) start(root *cobra.Command, flags ...string) error {
	return c.run(root, append([]string{"start", "--minimum-gas-prices", "0stake", "--grpc.enable=false"}, flags...)...)
}

func inMemory(string, dbm.BackendType) (dbm.DB, error) { return dbm.NewMemDB(), nil }
