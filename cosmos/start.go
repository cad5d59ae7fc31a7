package cosmos

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"golang.org/x/sync/errgroup"

	"github.com/linsbft/linsbft/node/portable"
)

// Handler is the type of StartCommandHandler in [server.StartCmdOptions].
type Handler = func(svrCtx *server.Context, clientCtx client.Context, newApp servertypes.AppCreator, inProcess bool, sdk server.StartCmdOptions) error

// StartHandler returns a StartCommandHandler that runs LinSBFT with the options. It changes
// `start` alone, which also needs [AddStartFlags]. Most chains want [Adopt] instead.
func StartHandler(options ...portable.Option) Handler {
	return func(svrCtx *server.Context, clientCtx client.Context, newApp servertypes.AppCreator, inProcess bool, sdk server.StartCmdOptions) error {
		if !runsEngine(svrCtx, inProcess) {
			return runSDK(svrCtx, clientCtx, newApp, inProcess, sdk)
		}
		given, err := optionsFrom(svrCtx.Viper)
		if err != nil {
			return err
		}
		return runWithEngine(svrCtx, clientCtx, newApp, sdk, slices.Concat(options, given))
	}
}

func runsEngine(svrCtx *server.Context, inProcess bool) bool {
	return inProcess && !svrCtx.Viper.GetBool(grpcOnlyFlag)
}

// errStopped ends the SDK's servers, and keeps it from going on to listen for ABCI.
var errStopped = errors.New("the node has stopped")

// runWithEngine has the SDK start as it does without CometBFT, so that it opens the application,
// its telemetry and its servers in the way of its own version. The node's whole life is spent in
// the hook that the SDK calls just before it would open the ABCI socket.
func runWithEngine(svrCtx *server.Context, clientCtx client.Context, newApp servertypes.AppCreator, sdk server.StartCmdOptions, options []portable.Option) error {
	conf := svrCtx.Config
	sdkCtx := server.NewContext(svrCtx.Viper, withOneRPCAddress(conf), svrCtx.Logger)
	node := newEngine(conf, sdkCtx, options)

	sdk.PostSetupStandalone = func(_ *server.Context, clientCtx client.Context, ctx context.Context, servers *errgroup.Group) error {
		// The servers call the engine, so they stop first.
		defer node.close()
		clientCtx, serving := node.attach(clientCtx)
		servers.Go(func() error { return node.watch(ctx) })
		if serving && sdk.PostSetup != nil {
			if err := sdk.PostSetup(server.NewContext(sdkCtx.Viper, conf, sdkCtx.Logger), clientCtx, ctx, servers); err != nil {
				servers.Go(func() error { return err })
			}
		}
		return cmp.Or(servers.Wait(), errStopped)
	}
	err := runSDK(sdkCtx, clientCtx, wrapCreator(newApp, node.host), false, sdk)
	if errors.Is(err, errStopped) {
		err = nil
	}
	node.close()
	return errors.Join(node.err, err)
}

// withOneRPCAddress suits the HTTP client that the SDK makes and we replace, which fails on a list of addresses.
func withOneRPCAddress(conf *cfg.Config) *cfg.Config {
	copied, rpc := *conf, *conf.RPC
	first, _, _ := strings.Cut(rpc.ListenAddress, ",")
	rpc.ListenAddress, copied.RPC = strings.TrimSpace(first), &rpc
	return &copied
}

// runSDK runs the SDK's default handler, which can be reached only through a start command.
func runSDK(svrCtx *server.Context, clientCtx client.Context, newApp servertypes.AppCreator, inProcess bool, sdk server.StartCmdOptions) error {
	sdk.AddFlags, sdk.StartCommandHandler = nil, nil
	start := server.StartCmdWithOptions(newApp, clientCtx.HomeDir, sdk)
	if err := start.Flags().Set(withCometFlag, strconv.FormatBool(inProcess)); err != nil {
		return err
	}
	// The command that called the handler is profiling already, and a second profile would fail.
	svrCtx.Viper.Set(cpuProfileFlag, "")
	ctx := context.WithValue(context.Background(), server.ServerContextKey, svrCtx)
	start.SetContext(context.WithValue(ctx, client.ClientContextKey, &clientCtx))
	return start.RunE(start, nil)
}
