package extras

import (
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/plugin"
)

func newAppMempool(c plugin.AppMempoolConfig) plugin.AppMempool {
	pool := mempool.NewAppMempool(c.Mempool, c.App, mempool.WithAMLogger(c.Logger), mempool.WithAMMetrics(c.Metrics))
	reactor := mempool.NewAppReactor(c.Mempool, pool, c.Paused)
	reactor.SetLogger(c.Logger)
	return plugin.AppMempool{Pool: pool, Reactor: orderedReactor{reactor}, Resume: reactor.EnableInOutTxs}
}

// orderedReactor broadcasts batches in the application's order. The switch would
// give each a goroutine, which our links do not need, as sending never blocks.
type orderedReactor struct{ *mempool.AppReactor }

func (r orderedReactor) SetSwitch(sw p2p.Switcher) { r.AppReactor.SetSwitch(orderedSwitch{sw}) }

type orderedSwitch struct{ p2p.Switcher }

func (s orderedSwitch) BroadcastAsync(e p2p.Envelope) {
	for _, peer := range s.Peers().Copy() {
		peer.Send(e)
	}
}
