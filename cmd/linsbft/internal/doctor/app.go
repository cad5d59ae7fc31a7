package doctor

import (
	"context"
	"slices"
	"strings"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"

	"github.com/linsbft/linsbft/internal/driver/app"
)

// builtIn names the applications that need no process of their own. Connecting to one could write to the home.
var builtIn = append([]string{"evm"}, app.BuiltIn()...)

func (e *exam) checkApplication(ctx context.Context) {
	address := e.conf.ProxyApp
	switch {
	case slices.Contains(builtIn, address):
		e.fine("The application %q runs inside the node.", address)
		return
	case !strings.Contains(address, ":"):
		e.problem("proxy_app is %q, which is neither an address nor one of %s.", address, strings.Join(builtIn, ", "))
		return
	}
	ctx, cancel := context.WithTimeout(ctx, patience/2)
	defer cancel()
	conns, err := app.Connect(ctx, app.Target{Address: address, Transport: e.conf.ABCI}, proxy.NopMetrics(), log.NewNopLogger(), func(error) {})
	if err != nil {
		e.warn("No application answers at %s over %s. Unless the chain's program has LinSBFT built in, it must be a process of its own; "+
			"for the Cosmos SDK that is `start --with-comet=false`.", address, e.conf.ABCI)
		return
	}
	defer conns.Close()
	defer context.AfterFunc(ctx, conns.Close)()
	info, err := conns.Query.Info(ctx, proxy.RequestInfo)
	if err != nil || info == nil {
		e.problem("Something listens at %s but does not answer ABCI 2.0 over %s (%v). "+
			"Check `abci` in config.toml, and that the application is for CometBFT 0.38 to 0.40.", address, e.conf.ABCI, err)
		return
	}
	e.appHeight = info.LastBlockHeight
	e.fine("The application answers at height %d with app hash %X.", info.LastBlockHeight, info.LastBlockAppHash)
}
