package main

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/cometbft/cometbft/abci/server"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	cmtnet "github.com/cometbft/cometbft/libs/net"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/socket"
)

// maxMessageBytes fits the largest block that CometBFT allows, with its votes and evidence.
const maxMessageBytes = 2 * cmttypes.MaxBlockSizeBytes

type startOptions struct {
	config    evmapp.Config
	address   string
	transport string
	engineRPC string
}

func startCommand() *cobra.Command {
	o := startOptions{config: evmapp.DefaultConfig("")}
	cmd := &cobra.Command{
		Use:   "start",
		Short: "Serve ABCI to the engine, and Ethereum JSON-RPC to users",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if o.config.Home, err = homeDir(cmd); err != nil {
				return err
			}
			o.config.Logger = log.NewTMLogger(log.NewSyncWriter(cmd.OutOrStdout()))
			return o.run(cmd.Context())
		},
	}
	flags, c := cmd.Flags(), &o.config
	flags.StringVar(&o.address, "address", "tcp://127.0.0.1:26658", "where to serve ABCI: the engine's proxy_app")
	flags.StringVar(&o.transport, "transport", "socket", "socket or grpc: the engine's abci setting")
	flags.StringVar(&o.engineRPC, "engine-rpc", "tcp://127.0.0.1:26657", "the engine's rpc.laddr, for submitting transactions")
	flags.StringVar(&c.RPCAddress, "rpc-address", c.RPCAddress, "host:port for JSON-RPC over HTTP and WebSocket; empty for none")
	flags.StringSliceVar(&c.RPCOrigins, "rpc-origins", c.RPCOrigins, "web origins that may call JSON-RPC; * for all")
	flags.StringSliceVar(&c.RPCHosts, "rpc-hosts", c.RPCHosts, "host names that JSON-RPC answers to; * for all")
	flags.BoolVar(&c.Tracing, "tracing", c.Tracing, "serve debug_trace*, for trusted callers only")
	flags.Uint64Var(&c.SnapshotInterval, "snapshot-interval", c.SnapshotInterval, "heights between state-sync snapshots; 0 for none")
	flags.IntVar(&c.CacheMB, "cache", c.CacheMB, "megabytes of database and trie cache")
	return cmd
}

func (o *startOptions) run(ctx context.Context) (err error) {
	serve, ok := map[string]abciServer{"socket": serveSocket, "grpc": serveGRPC}[o.transport]
	if !ok {
		return fmt.Errorf("--transport is %q, and must be socket or grpc", o.transport)
	}
	submit, err := evmapp.SubmitOverRPC(o.engineRPC)
	if err != nil {
		return err
	}
	app, err := evmapp.Open(o.config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, app.Close()) }()
	app.Start(submit)
	socket.RemoveStale(o.address)
	o.config.Logger.Info("Serving", "abci", o.address, "transport", o.transport, "rpc", app.RPCAddress())
	return serve(ctx, o.address, app, o.config.Logger)
}

// abciServer serves until ctx ends.
type abciServer func(ctx context.Context, address string, app *evmapp.App, logger log.Logger) error

func serveSocket(ctx context.Context, address string, app *evmapp.App, logger log.Logger) error {
	listener := server.NewSocketServer(address, app)
	listener.SetLogger(logger)
	if err := listener.Start(); err != nil {
		return fmt.Errorf("serving ABCI: %w", err)
	}
	<-ctx.Done()
	return listener.Stop()
}

// serveGRPC stands in for CometBFT's gRPC server, which refuses blocks over 4 MiB.
func serveGRPC(ctx context.Context, address string, app *evmapp.App, _ log.Logger) error {
	listener, err := net.Listen(cmtnet.ProtocolAndAddress(address))
	if err != nil {
		return fmt.Errorf("serving ABCI: %w", err)
	}
	rpc := grpc.NewServer(grpc.MaxRecvMsgSize(maxMessageBytes))
	abci.RegisterABCIServer(rpc, grpcApp{app})
	defer context.AfterFunc(ctx, rpc.Stop)()
	if err := rpc.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// grpcApp adds the two calls that belong to the transport.
type grpcApp struct{ *evmapp.App }

func (grpcApp) Echo(_ context.Context, req *abci.RequestEcho) (*abci.ResponseEcho, error) {
	return &abci.ResponseEcho{Message: req.Message}, nil
}

func (grpcApp) Flush(context.Context, *abci.RequestFlush) (*abci.ResponseFlush, error) {
	return &abci.ResponseFlush{}, nil
}
