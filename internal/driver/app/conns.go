// Package app owns the connections to an ABCI application. It knows nothing of blocks or stores.
package app

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"

	"github.com/linsbft/linsbft/internal/driver/app/grpcapp"
	"github.com/linsbft/linsbft/internal/driver/rescue"
)

const dialInterval = 200 * time.Millisecond

// BuiltIn lists the applications that CometBFT runs in process by name.
func BuiltIn() []string {
	return []string{"kvstore", "kvstore_connsync", "persistent_kvstore", "persistent_kvstore_connsync", "e2e", "e2e_connsync", "noop"}
}

// Target says where the application is.
type Target struct {
	// App, if set, runs in process. It gets one call at a time.
	App abcitypes.Application
	// Address and Transport are config.toml's proxy_app and abci.
	Address, Transport string
	// DataDir is where a built-in application keeps its state.
	DataDir string
}

// Calls adds the calls that CometBFT v0.38 lacks to the connections to a remote application.
type Calls interface {
	OnSocket(client abcicli.Client, ask AskFunc) abcicli.Client
	OnGRPC(remote abcitypes.Application, client abcitypes.ABCIClient) abcitypes.Application
}

// AskFunc makes one call over a socket.
type AskFunc func(*abcitypes.Request) (*abcitypes.Response, error)

// Conns holds ABCI's four connections.
type Conns struct {
	Consensus proxy.AppConnConsensus
	Mempool   proxy.AppConnMempool
	Query     proxy.AppConnQuery
	Snapshot  proxy.AppConnSnapshot
	// InProcess says that a call needs no round trip.
	InProcess bool

	// kvstore says that the application is CometBFT's, in process.
	kvstore bool
	calls   Calls
	lost    func(error)
	closers []func() error
	closed  atomic.Bool
}

// Connect waits for the application until ctx ends. It calls lost if a connection breaks later.
func Connect(ctx context.Context, target Target, metrics *proxy.Metrics, logger log.Logger, lost func(error)) (*Conns, error) {
	return ConnectWith(ctx, target, nil, metrics, logger, lost)
}

// ConnectWith is [Connect] with further calls, unless that is nil.
func ConnectWith(ctx context.Context, target Target, calls Calls, metrics *proxy.Metrics, logger log.Logger, lost func(error)) (*Conns, error) {
	c := &Conns{calls: calls}
	c.lost = func(err error) {
		if !c.closed.Load() {
			lost(fmt.Errorf("lost the application at %s: %w", target.Address, err))
		}
	}
	dial, err := c.dialer(target)
	if err != nil {
		return nil, err
	}
	var clients []abcicli.Client
	for waited := false; len(clients) < 4; {
		client, err := dial(ctx)
		if err == nil {
			clients = append(clients, client)
			continue
		}
		if !waited {
			waited = true
			logger.Info("Waiting for the application", "address", target.Address, "err", err)
		}
		select {
		case <-ctx.Done():
			c.Close()
			return nil, context.Cause(ctx)
		case <-time.After(dialInterval):
		}
	}
	c.Consensus = proxy.NewAppConnConsensus(clients[0], metrics)
	c.Mempool = proxy.NewAppConnMempool(clients[1], metrics)
	c.Query = proxy.NewAppConnQuery(clients[2], metrics)
	c.Snapshot = proxy.NewAppConnSnapshot(clients[3], metrics)
	return c, nil
}

type dialFunc func(context.Context) (abcicli.Client, error)

func (c *Conns) dialer(target Target) (dialFunc, error) {
	var local proxy.ClientCreator
	switch {
	case target.App != nil:
		local = proxy.NewLocalClientCreator(target.App)
	case slices.Contains(BuiltIn(), target.Address):
		c.kvstore = strings.Contains(target.Address, "kvstore")
		err := rescue.Do("opening "+target.Address, func() error {
			local = proxy.DefaultClientCreator(target.Address, target.Transport, target.DataDir)
			return nil
		})
		if err != nil {
			return nil, err
		}
	case target.Transport == "socket":
		return func(context.Context) (abcicli.Client, error) { return c.dialSocket(target.Address) }, nil
	case target.Transport == "grpc":
		return func(ctx context.Context) (abcicli.Client, error) { return c.dialGRPC(ctx, target.Address) }, nil
	default:
		return nil, fmt.Errorf("abci is %q in config.toml; use socket or grpc", target.Transport)
	}
	c.InProcess = true
	return func(context.Context) (abcicli.Client, error) { return local.NewABCIClient() }, nil
}

func (c *Conns) dialSocket(address string) (abcicli.Client, error) {
	client, err := dialSocket(address, c.lost)
	if err != nil {
		return nil, err
	}
	c.closers = append(c.closers, client.Close)
	if c.calls != nil {
		return c.calls.OnSocket(client, client.askAny), nil
	}
	return client, nil
}

func (c *Conns) dialGRPC(ctx context.Context, address string) (abcicli.Client, error) {
	remote, err := grpcapp.Dial(ctx, address, c.lost)
	if err != nil {
		return nil, err
	}
	c.closers = append(c.closers, remote.Close)
	if c.calls != nil {
		return abcicli.NewLocalClient(nil, c.calls.OnGRPC(remote, remote.Client())), nil
	}
	return abcicli.NewLocalClient(nil, remote), nil
}

// Explain reports a broken socket, if that is why a call failed. The call may return before the watcher wakes.
func Explain(c *Conns, err error) {
	if err == nil {
		return
	}
	if cause := cmp.Or(c.Consensus.Error(), c.Mempool.Error()); cause != nil {
		c.lost(cause)
	}
}

// Close ends the connections, which fails any call that is waiting.
func (c *Conns) Close() {
	if c.closed.Swap(true) {
		return
	}
	for _, closeConn := range c.closers {
		_ = closeConn() // fails only if it is closed already
	}
}
