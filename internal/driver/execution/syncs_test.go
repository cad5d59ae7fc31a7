package execution

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
)

// moment is how far the two databases and the application have come. A power cut
// leaves each database at any point from its last synced write to its last write.
type moment struct {
	written, synced [2]int
	committed       int64
}

// history records a moment after each write and each commit.
type history struct {
	mu      sync.Mutex
	writes  [2][]func(dbm.DB) error
	now     moment
	moments []moment
	syncs   int
}

func (h *history) note(change func(*moment)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.now)
	h.moments = append(h.moments, h.now)
}

type recordedDB struct {
	dbm.DB
	*history
	index int
}

func (d recordedDB) write(sync bool, write func(dbm.DB) error) error {
	d.note(func(m *moment) {
		d.writes[d.index], m.written[d.index] = append(d.writes[d.index], write), m.written[d.index]+1
	})
	if sync {
		d.note(func(m *moment) { m.synced[d.index], d.syncs = m.written[d.index], d.syncs+1 })
	}
	return write(d.DB)
}

func setting(key, value []byte) func(dbm.DB) error {
	return func(db dbm.DB) error { return db.Set(key, value) }
}

func (d recordedDB) Set(key, value []byte) error     { return d.write(false, setting(key, value)) }
func (d recordedDB) SetSync(key, value []byte) error { return d.write(true, setting(key, value)) }
func (d recordedDB) NewBatch() dbm.Batch             { return &recordedBatch{Batch: d.DB.NewBatch(), db: d} }

func (d recordedDB) DeleteSync(key []byte) error {
	return d.write(true, func(db dbm.DB) error { return db.Delete(key) })
}

type recordedBatch struct {
	dbm.Batch
	db   recordedDB
	sets []func(dbm.DB) error
}

func (b *recordedBatch) Set(key, value []byte) error {
	b.sets = append(b.sets, setting(key, value))
	return nil
}

func (b *recordedBatch) Write() error     { return b.db.write(false, b.replay) }
func (b *recordedBatch) WriteSync() error { return b.db.write(true, b.replay) }

func (b *recordedBatch) replay(db dbm.DB) (err error) {
	for i := 0; i < len(b.sets) && err == nil; i++ {
		err = b.sets[i](db)
	}
	return err
}

var validatorKey = ed25519.GenPrivKeyFromSecret(nil).PubKey()

// durableApp refuses a block out of turn, and changes its hash and its validator's power with each.
type durableApp struct {
	abcitypes.BaseApplication
	height   int64
	onCommit func(height int64)
}

func (a *durableApp) Info(context.Context, *abcitypes.RequestInfo) (*abcitypes.ResponseInfo, error) {
	return &abcitypes.ResponseInfo{LastBlockHeight: a.height, LastBlockAppHash: []byte{byte(a.height)}}, nil
}

func (a *durableApp) FinalizeBlock(_ context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	if req.Height != a.height+1 {
		return nil, fmt.Errorf("block %d after %d", req.Height, a.height)
	}
	return &abcitypes.ResponseFinalizeBlock{
		AppHash: []byte{byte(req.Height)}, TxResults: []*abcitypes.ExecTxResult{{GasUsed: req.Height}},
		ValidatorUpdates: []abcitypes.ValidatorUpdate{abcitypes.Ed25519ValidatorUpdate(validatorKey.Bytes(), 10+req.Height)},
	}, nil
}

func (a *durableApp) Commit(context.Context, *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	if a.height++; a.onCommit != nil {
		a.onCommit(a.height)
	}
	return &abcitypes.ResponseCommit{}, nil
}

func start(t *testing.T, blockDB, stateDB dbm.DB, app *durableApp, discard bool) *Executor {
	client, underBlocks, underStates := abcicli.NewLocalClient(nil, app), &Deferrable{DB: blockDB}, &Deferrable{DB: stateDB}
	e := New(Config{
		NewVersion: consensus.LatestVersion,
		Genesis: &types.GenesisDoc{
			ChainID: "cut", InitialHeight: 1, ConsensusParams: types.DefaultConsensusParams(),
			GenesisTime: time.Unix(1, 0), Validators: []types.GenesisValidator{{PubKey: validatorKey, Power: 10}},
		},
		Consensus: proxy.NewAppConnConsensus(client, proxy.NopMetrics()), Query: proxy.NewAppConnQuery(client, proxy.NopMetrics()),
		States: sm.NewStore(underStates, sm.StoreOptions{DiscardABCIResponses: discard}), Blocks: store.NewBlockStore(underBlocks),
		BlockDB: blockDB, UnderStates: underStates, UnderBlocks: underBlocks,
		Evidence: sm.EmptyEvidencePool{}, Events: types.NopEventBus{}, Metrics: sm.NopMetrics(), Logger: log.NewNopLogger(),
	})
	require.NoError(t, e.Handshake(t.Context()))
	return e
}

func executeUpTo(t *testing.T, e *Executor, height int64) {
	for p := e.Progress(); p.Height < height; p = e.Progress() {
		last := &types.Commit{}
		if p.Height > 0 {
			last = e.cfg.Blocks.LoadSeenCommit(p.Height)
		}
		s, block := p.State, types.MakeBlock(p.Height+1, types.Txs{{1}}, last, nil)
		block.Populate(s.Version.Consensus, s.ChainID, s.LastBlockTime.Add(time.Second), s.LastBlockID, s.Validators.Hash(),
			s.NextValidators.Hash(), s.ConsensusParams.Hash(), s.AppHash, s.LastResultsHash, validatorKey.Address())
		full, err := chain.NewBlock(block)
		require.NoError(t, err)
		commit := &types.ExtendedCommit{
			Height: block.Height, BlockID: full.ID, ExtendedSignatures: []types.ExtendedCommitSig{types.NewExtendedCommitSigAbsent()},
		}
		require.NoError(t, e.Commit(p, full, commit, origin.Of(p)))
	}
}

func TestEveryPowerCutLeavesWhatTheApplicationCommitted(t *testing.T) {
	const blocks = 4
	for _, discard := range []bool{false, true} {
		h := &history{}
		app := &durableApp{onCommit: func(height int64) { h.note(func(m *moment) { m.committed = height }) }}
		whole := start(t, recordedDB{dbm.NewMemDB(), h, 0}, recordedDB{dbm.NewMemDB(), h, 1}, app, discard)
		h.syncs = 0
		executeUpTo(t, whole, blocks)
		require.Equal(t, 2*blocks, h.syncs)

		left := func(index, writes int) dbm.DB {
			db := dbm.NewMemDB()
			require.NoError(t, (&recordedBatch{sets: h.writes[index][:writes]}).replay(db))
			return db
		}
		var gaps []int64
		resume := func(blockDB, stateDB dbm.DB, committed int64) {
			state, err := sm.NewStore(stateDB, sm.StoreOptions{}).Load()
			require.NoError(t, err)
			gaps = append(gaps, store.NewBlockStore(blockDB).Height()-state.LastBlockHeight)
			e := start(t, blockDB, stateDB, &durableApp{height: committed}, discard)
			executeUpTo(t, e, blocks)
			require.Equal(t, whole.Progress().State.Bytes(), e.Progress().State.Bytes())
			require.Zero(t, e.Progress().Origin)
			for height := int64(1); height <= blocks && !discard; height++ {
				_, err := e.cfg.States.LoadFinalizeBlockResponse(height)
				require.NoError(t, err)
			}
		}
		for _, m := range h.moments {
			for b := m.synced[0]; b <= m.written[0]; b++ {
				for s := m.synced[1]; s <= m.written[1]; s++ {
					resume(left(0, b), left(1, s), m.committed)
					resume(left(0, b), left(1, s), 0) // an application that keeps nothing
				}
			}
		}
		require.EqualValues(t, maxUnapplied, slices.Max(gaps))
	}
}
