package portable

import (
	cfg "github.com/cometbft/cometbft/config"
	cmtmempool "github.com/cometbft/cometbft/mempool"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine"
	flood "github.com/linsbft/linsbft/node/internal/mempool"
	"github.com/linsbft/linsbft/node/internal/plugin"
	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// rememberedBlocks bounds the blocks read at start-up to learn what is committed.
const rememberedBlocks = 1000

type mempool interface {
	driver.Mempool
	engine.TxSource
}

func floods(conf *cfg.Config) bool {
	return conf.Mempool.Type == cfg.MempoolTypeFlood || conf.Mempool.Type == ""
}

// addMempoolReactor sets up the types in which the application keeps the transactions.
func (n *node) addMempoolReactor() {
	switch n.conf.Mempool.Type {
	case cfg.MempoolTypeNop:
		n.mempool = appKept{&cmtmempool.NopMempool{}}
	case comet.MempoolTypeApp:
		made := n.extras.AppMempool(plugin.AppMempoolConfig{
			Mempool: n.conf.Mempool, App: n.conns.Mempool, Paused: n.driver.Progress() == nil,
			Metrics: n.metrics.Mempool, Logger: n.logger.With("module", "mempool"),
		})
		n.mempool, n.reactors["MEMPOOL"], n.startMempool = appKept{made.Pool}, made.Reactor, made.Resume
	}
}

func (n *node) makeFloodMempool() {
	if !floods(n.conf) {
		return
	}
	config := flood.Config{
		Mempool: n.conf.Mempool, App: n.conns.Mempool, InProcess: n.conns.InProcess, Network: n.network,
		RoundTimeout: n.conf.Consensus.TimeoutPropose, Metrics: n.metrics.Mempool, Logger: n.logger.With("module", "mempool"), Fail: n.lostApp,
	}
	progress := n.driver.Progress()
	if progress != nil {
		config.Height, config.PreCheck, config.PostCheck = progress.Height, chain.PreCheck(progress.State), sm.TxPostCheck(progress.State)
	}
	pool := flood.New(config)
	n.onStop(pool.Stop)
	n.mempool = pool
	if progress == nil {
		n.startMempool = pool.Start // the application cannot check transactions before it has a state
		return
	}
	from := progress.Height + 1
	for txs := 0; progress.Height-from < rememberedBlocks && txs < n.conf.Mempool.CacheSize && from > n.driver.Base(); from-- {
		txs += n.blocks.LoadBlockMeta(from - 1).NumTxs
	}
	for height := from; height <= progress.Height; height++ {
		pool.Remember(height, n.blocks.LoadBlock(height).Txs)
	}
	pool.Start()
}

// resumeMempool moves the mempool to the height that state sync reached, and starts it.
func (n *node) resumeMempool() error {
	if floods(n.conf) {
		progress := n.driver.Progress()
		n.mempool.Lock()
		err := n.mempool.Update(progress.Height, nil, nil, chain.PreCheck(progress.State), sm.TxPostCheck(progress.State))
		n.mempool.Unlock()
		if err != nil {
			return err
		}
	}
	if n.startMempool != nil {
		n.startMempool()
	}
	return nil
}

// appKept is a mempool that the engine cannot look into.
type appKept struct{ cmtmempool.Mempool }

func (appKept) Select(int64, int64, map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	return nil, nil
}

// HasPending is true because only PrepareProposal can tell.
func (appKept) HasPending(map[types.TxKey]struct{}) bool { return true }

func (appKept) Held([]types.TxKey) types.Txs { return nil }

func (appKept) SetLeading(bool) {}

func (appKept) Follow(*mempoolpb.Run) (types.Txs, []types.TxKey) { return nil, nil }

func (appKept) Name(keys []types.TxKey) (runs []*mempoolpb.Run, unknown []int) {
	for i := range keys {
		runs, unknown = append(runs, &mempoolpb.Run{}), append(unknown, i)
	}
	return runs, unknown
}
