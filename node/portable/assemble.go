package portable

import (
	"context"
	"fmt"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/rpc/core"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/version"
	"github.com/linsbft/linsbft/node/internal/engine"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/index"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/network"
	"github.com/linsbft/linsbft/node/internal/rpc"
	"github.com/linsbft/linsbft/node/internal/statesync"
)

// shutdownGrace is how long a stopping node waits for a call to the application.
const shutdownGrace = 10 * time.Second

// node holds the parts, in the order in which run makes them.
type node struct {
	options
	validator
	conf    *cfg.Config
	ctx     context.Context
	fail    context.CancelCauseFunc
	closers []func() error

	genesis    *home.Genesis
	wantListed bool
	nodeKey    *p2p.NodeKey
	metrics    *metrics.Metrics

	blockDB, stateDB         dbm.DB
	underBlocks, underStates *execution.Deferrable
	blocks                   *store.BlockStore
	states                   sm.Store
	bus                      *types.EventBus
	index                    *index.Index

	conns     *app.Conns
	evidence  sm.EvidencePool
	driver    *driver.Driver
	reactors  map[string]p2p.Reactor
	snapshots *statesync.Reactor
	network   *network.Network
	mempool   mempool
	engine    *engine.Engine
	// startMempool starts a mempool that waits for state sync.
	startMempool func()
}

func (n *node) run() error {
	if err := inOrder(n.loadHome, n.startInstruments, n.openStores, n.connectApp, n.makeDriver); err != nil {
		return err
	}
	fromSnapshot, err := n.wantsSnapshot()
	if err != nil {
		return err
	}
	steps := []func() error{n.handshake, n.makeNetwork, n.makeEngine, n.openEngine, n.awaitGenesis, n.start}
	if fromSnapshot {
		steps = []func() error{n.makeNetwork, n.makeEngine, n.awaitGenesis, n.start, n.syncState, n.openEngine}
	}
	if err := inOrder(steps...); err != nil {
		return err
	}
	// An application that hangs must not keep the node from stopping.
	finished := make(chan struct{})
	defer close(finished)
	defer context.AfterFunc(n.ctx, func() {
		select {
		case <-finished:
		case <-time.After(shutdownGrace):
			n.conns.Close()
		}
	})()
	return n.engine.Run(n.ctx)
}

func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) pipelined() bool { return n.genesis.Params.Mode == home.Pipelined }

func (n *node) openStores() (err error) {
	if n.blockDB, err = n.openDB(blockDBName); err != nil {
		return err
	}
	if n.stateDB, err = n.openDB(stateDBName); err != nil {
		return err
	}
	n.underBlocks, n.underStates = &execution.Deferrable{DB: n.blockDB}, &execution.Deferrable{DB: n.stateDB}
	n.blocks = store.NewBlockStore(n.underBlocks)
	n.states = n.newStateStore()
	n.bus = types.NewEventBusWithBufferCapacity(comet.EventBusCapacity(n.conf))
	if err := n.bus.Start(); err != nil {
		return err
	}
	n.onClose(n.bus.Stop)
	n.index, err = index.Open(index.Config{
		Node: n.conf, ChainID: n.genesis.Doc.ChainID, Blocks: n.blocks, States: n.states, StateDB: n.stateDB,
		Bus: n.bus, Logger: n.logger.With("module", "txindex"),
	})
	if err != nil {
		return err
	}
	n.onClose(n.index.Close)
	n.background(n.index.Run)
	return nil
}

func (n *node) connectApp() (err error) {
	target := app.Target{App: n.app, Address: n.conf.ProxyApp, Transport: n.conf.ABCI, DataDir: n.conf.DBDir()}
	if n.conns, err = app.ConnectWith(n.ctx, target, n.extras.Calls, n.metrics.Proxy, n.logger.With("module", "proxy"), n.lostApp); err != nil {
		return err
	}
	n.onStop(n.conns.Close)
	n.snapshots = statesync.NewReactor(n.conf.StateSync, n.conns.Snapshot, n.conns.Query, n.metrics.StateSync)
	n.snapshots.SetLogger(n.logger.With("module", "statesync"))
	n.reactors = map[string]p2p.Reactor{"STATESYNC": n.snapshots}
	return nil
}

// lostApp stops the node, and says how far the application had come.
func (n *node) lostApp(cause error) {
	if state, err := n.states.Load(); err == nil {
		cause = fmt.Errorf("%w; it was at height %d with app hash %X", cause, state.LastBlockHeight, state.AppHash)
	}
	n.fail(cause)
}

func (n *node) openEvidence() error {
	if n.pipelined() {
		n.evidence = noCometEvidence{}
		return nil
	}
	db, err := n.openDB("evidence")
	if err != nil {
		return err
	}
	pool, err := evidence.NewPool(db, n.states, n.blocks)
	if err != nil {
		return fmt.Errorf("opening the evidence pool: %w", err)
	}
	reactor := evidence.NewReactor(pool)
	reactor.SetLogger(n.logger.With("module", "evidence"))
	n.evidence, n.reactors["EVIDENCE"] = pool, reactor
	return nil
}

func (n *node) makeDriver() error {
	if err := n.openEvidence(); err != nil {
		return err
	}
	params := n.genesis.Params
	n.driver = driver.New(driver.Config{
		Pipelined: n.pipelined(), EpochLength: params.EpochLength, MaxValidators: params.MaxValidators, HaltHeight: n.haltHeight,
		Rules: params.Rules(), BeginsInVersion1: params.BeginsInVersion1(), WantListed: n.wantListed,
		Genesis: n.genesis.Doc, Consensus: n.conf.Consensus, Guardian: n.guardian, Offers: n.book, Conns: n.conns,
		States: n.states, Blocks: n.blocks, BlockDB: n.blockDB, UnderStates: n.underStates, UnderBlocks: n.underBlocks, CometEvidence: n.evidence,
		Events:  n.metrics.Blocks(n.index, n.states, n.guardian.Address(), !n.pipelined()),
		Metrics: n.metrics.State, Logger: n.logger.With("module", "state"),
	})
	return nil
}

func (n *node) handshake() error { return n.driver.Handshake(n.ctx) }

func (n *node) makeNetwork() error {
	appVersion, err := n.appVersion()
	if err != nil {
		return err
	}
	n.addMempoolReactor()
	n.network, err = network.New(network.Config{
		Node: n.conf, NodeKey: n.nodeKey, ValidatorKey: n.seals, VotingKeys: n.book, ChainID: n.genesis.Doc.ChainID,
		GenesisParams: n.genesis.Params.String(), AppVersion: appVersion,
		TxIndex: n.index.Enabled, Version: version.NodeInfo(), FilterPeer: n.filterPeer, UplinkRate: n.uplinkRate,
		Reactors: n.reactors, Libp2p: n.extras.Libp2p, Metrics: n.metrics.P2P, Logger: n.logger.With("module", "p2p"),
	})
	return err
}

func (n *node) filterPeer(path string) error {
	res, err := n.conns.Query.Query(n.ctx, &abcitypes.RequestQuery{Path: path})
	if err == nil && res.IsErr() {
		return fmt.Errorf("the application refused it: %s", res.Log)
	}
	return err
}

func (n *node) makeEngine() error {
	n.makeFloodMempool()
	digest, err := gossip.DigestGenesis(n.genesis.Doc, n.genesis.Params.Rules())
	if err != nil {
		return fmt.Errorf("%s: %w", n.conf.GenesisFile(), err)
	}
	params := n.genesis.Params
	n.engine = engine.New(engine.Config{
		Chain: consensus.Chain{
			ID: n.genesis.Doc.ChainID, FaultModel: consensus.FaultModel(params.FaultModel),
			ByStake: params.LeaderWeighting == home.WeightStake,
		},
		BLS:    consensus.BLS{Curve: crypto.Curve(params.Curve), Band: crypto.Band(params.Band)},
		Timing: consensus.Timing{Timeout: n.conf.Consensus.TimeoutPropose, Pace: n.driver.Pace(), ClockTolerance: home.ClockTolerance(n.conf)},
		Params: params.String(), Genesis: digest, Pipelined: n.pipelined(), HaltHeight: n.haltHeight, ResumeVoting: n.resume,
		Dir: home.DataDir(n.conf), Backend: dbm.BackendType(n.conf.DBBackend), Address: n.guardian.Address(), Signer: n.votes,
		VotingKeys: n.book, Ring: n.ring, Guardian: n.guardian, DoubleSignCheck: n.conf.Consensus.DoubleSignCheckHeight,
		Driver: n.driver, Network: n.network, Txs: n.mempool, Gossiped: n.conf.Mempool.Broadcast,
		Metrics: n.metrics.Engine, Logger: n.logger.With("module", "consensus"),
	})
	return nil
}

func (n *node) openEngine() error {
	if err := n.driver.Attach(n.mempool, n.engine.Courier()); err != nil {
		return err
	}
	return n.engine.Open()
}

func (n *node) awaitGenesis() error {
	wait := time.Until(n.genesis.Doc.GenesisTime)
	if wait <= 0 {
		return nil
	}
	n.logger.Info("Waiting for the genesis time", "time", n.genesis.Doc.GenesisTime)
	select {
	case <-time.After(wait):
		return nil
	case <-n.ctx.Done():
		return n.ctx.Err()
	}
}

func (n *node) start() error {
	if err := n.network.Start(); err != nil {
		return err
	}
	n.onStop(n.network.Stop)
	env := &core.Environment{
		ProxyAppQuery: n.conns.Query, ProxyAppMempool: n.conns.Mempool, StateStore: n.states, BlockStore: n.blocks,
		EvidencePool: n.evidence, ConsensusReactor: waitSync(n.catchingUp),
		P2PPeers: n.network.Switch(), P2PTransport: n.network, PubKey: n.guardian.PubKey(), GenDoc: n.genesis.Doc,
		TxIndexer: n.index.Txs, BlockIndexer: n.index.Blocks, EventBus: n.bus, Mempool: n.mempool,
		Logger: n.logger.With("module", "rpc"), Config: *n.conf.RPC,
	}
	server, err := rpc.Start(env, n.engine, n.driver, n.index)
	if err != nil {
		return err
	}
	n.onStop(server.Stop)
	n.logger.Info("Started", "version", version.Version, "chain_id", n.genesis.Doc.ChainID, "mode", n.genesis.Params.Mode,
		"height", env.ConsensusState.GetLastHeight(), "node_id", n.nodeKey.ID(), "rpc", n.conf.RPC.ListenAddress)
	if n.started != nil {
		n.started(server.Client())
	}
	if n.local != nil {
		n.local(server.Client())
	}
	return nil
}

// waitSync tells CometBFT's RPC whether the node is catching up.
type waitSync func() bool

func (s waitSync) WaitSync() bool { return s() }
