package cosmos

import (
	"context"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	cfg "github.com/cometbft/cometbft/config"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	serverlog "github.com/cosmos/cosmos-sdk/server/log"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"

	"github.com/linsbft/linsbft/node/portable"
)

// engine is one run of LinSBFT. It starts when the SDK first needs its client, which is
// where the SDK would start CometBFT: after telemetry, and before any server listens.
type engine struct {
	conf *cfg.Config
	// sdk is read late, because the SDK may change its logger as it starts.
	sdk     *server.Context
	options []portable.Option
	app     servertypes.Application

	ctx   context.Context
	stop  context.CancelFunc
	begin sync.Once
	// client is set once serving is closed, and err once ended is.
	serving, ended chan struct{}
	client         rpcclient.Client
	err            error
}

func newEngine(conf *cfg.Config, sdk *server.Context, options []portable.Option) *engine {
	e := &engine{conf: conf, sdk: sdk, options: options, serving: make(chan struct{}), ended: make(chan struct{})}
	e.ctx, e.stop = context.WithCancel(context.Background())
	return e
}

// host gives the engine its application, and returns what the SDK is to hold in its place.
func (e *engine) host(app servertypes.Application) servertypes.Application {
	e.app = app
	return hostedApp{Application: app, engine: e}
}

// attach returns the context with the engine's client, and false if the engine ended before it had one.
func (e *engine) attach(clientCtx client.Context) (client.Context, bool) {
	e.begin.Do(e.start)
	if !e.hasServed() {
		return clientCtx, false
	}
	return clientCtx.WithClient(e.client), true
}

func (e *engine) hasServed() bool {
	select {
	case <-e.serving:
		return true
	default:
		return false
	}
}

// start returns once the engine serves or has ended.
func (e *engine) start() {
	// A replay can be long, and the SDK has not yet handed over the context that its signals end.
	interrupted, release := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer release()
	go e.run()
	select {
	case <-e.serving:
	case <-e.ended:
	case <-interrupted.Done():
		e.stop()
		<-e.ended
	}
}

func (e *engine) run() {
	defer close(e.ended)
	logger := portable.WithLogger(serverlog.CometLoggerWrapper{Logger: e.sdk.Logger})
	e.err = portable.Run(e.ctx, e.conf, slices.Concat([]portable.Option{logger}, e.options, []portable.Option{
		portable.WithApplication(server.NewCometABCIWrapper(refusingApp{ABCI: e.app, engine: e})),
		portable.WithLocalClient(func(local rpcclient.Client) {
			e.client = local
			close(e.serving)
		}),
	})...)
}

// watch returns errStopped if the engine ends before ctx does.
func (e *engine) watch(ctx context.Context) error {
	select {
	case <-e.ended:
		return errStopped
	case <-ctx.Done():
		return nil
	}
}

// close stops the engine and waits for it. It may be called again, or without a start.
func (e *engine) close() {
	e.stop()
	e.begin.Do(func() { close(e.ended) })
	<-e.ended
}
