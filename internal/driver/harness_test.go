package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/abci/example/kvstore"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// rig is a driver for one validator, with the test in the place of consensus.
type rig struct {
	*Driver
	t          testing.TB
	config     Config
	target     Target
	key        *privval.FilePV
	keys       []crypto.PrivKey
	evidenceDB dbm.DB
	pool       *listPool
	epoch      *consensus.Epoch
	earlier    []*consensus.Epoch
	headers    []*pb.Header
	kept       map[int64][]byte
}

func newRig(t testing.TB, pipelined bool, target Target) *rig {
	return rigOf(t, target, func(c *Config) { c.Pipelined = pipelined }, 10)
}

// rigOf runs the first of several validators. change, which may be nil, departs from compatible mode.
func rigOf(t testing.TB, target Target, change func(*Config), powers ...int64) *rig {
	dir := t.TempDir()
	// The keys and time are fixed so that each fuzzing process has the same chain.
	genesis := &types.GenesisDoc{ChainID: "rig", GenesisTime: time.Unix(1e9, 0).UTC()}
	var keys []crypto.PrivKey
	for i, power := range powers {
		keys = append(keys, keyOf(i))
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: keys[i].PubKey(), Power: power})
	}
	require.NoError(t, genesis.ValidateAndComplete())
	key := privval.NewFilePV(keys[0], filepath.Join(dir, "key"), filepath.Join(dir, "state"))
	timing, blockDB := cfg.DefaultConsensusConfig(), dbm.NewMemDB()
	timing.RootDir, timing.TimeoutCommit = dir, 0
	r := &rig{t: t, key: key, keys: keys, pool: &listPool{}, kept: map[int64][]byte{}, evidenceDB: dbm.NewMemDB(), config: Config{
		EpochLength: 1000, MaxValidators: 10, Rules: byStake(), Genesis: genesis, Consensus: timing,
		States: sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{}), Blocks: store.NewBlockStore(blockDB), BlockDB: blockDB,
		Events: types.NopEventBus{}, Metrics: sm.NopMetrics(), Logger: log.NewNopLogger(),
	}}
	if change != nil {
		change(&r.config)
	}
	require.NoError(t, r.restart(target))
	record, err := r.OriginRecord("params")
	require.NoError(t, err)
	r.enter(record)
	r.headers = []*pb.Header{r.epoch.Opening()}
	return r
}

func byStake() pb.Rules { return pb.Rules{Version: consensus.LatestVersion} }

func (r *rig) enter(record *pb.EpochRecord) {
	var err error
	r.epoch, err = consensus.NewEpoch(consensus.Chain{ID: "rig", Scheme: consensus.BLS{}}, record)
	require.NoError(r.t, err)
}

func keyOf(validator int) crypto.PrivKey {
	return ed25519.GenPrivKeyFromSecret(fmt.Appendf(nil, "rig %d", validator))
}

// Target leaves the name app free for the tests' applications.
type Target = app.Target

func inMemory() Target { return Target{App: kvstore.NewInMemoryApplication()} }

func (r *rig) restart(target Target) (err error) {
	r.config.Conns, err = app.Connect(r.t.Context(), target, proxy.NopMetrics(), r.config.Logger, func(error) {})
	require.NoError(r.t, err)
	r.target = target
	r.config.CometEvidence = sm.EmptyEvidencePool{}
	if !r.config.Pipelined {
		r.config.CometEvidence, err = evidence.NewPool(r.evidenceDB, r.config.States, r.config.Blocks)
		require.NoError(r.t, err)
	}
	r.config.Guardian = guardian.New(r.key)
	r.Driver = New(r.config)
	if err := r.Handshake(r.t.Context()); err != nil {
		return err
	}
	return r.Attach(r.pool, noCourier{})
}

// setParams changes the consensus parameters, before the first block.
func (r *rig) setParams(change func(*types.ConsensusParams)) {
	state := r.Progress().State
	change(&state.ConsensusParams)
	require.NoError(r.t, r.config.States.Save(state))
	require.NoError(r.t, r.restart(r.target))
}

// branch has every block so far final.
func (r *rig) branch() *Branch {
	tip := r.headers[len(r.headers)-1]
	return &Branch{Status: consensus.Status{Epoch: r.epoch, Final: tip, Tip: tip}, Complete: true, Ledger: r}
}

func (r *rig) headerFor(content consensus.Content) *pb.Header {
	tip := r.branch().Tip
	return &pb.Header{
		Version: r.epoch.Version(), PowerChanges: content.PowerChanges,
		Epoch: r.epoch.Number(), Height: tip.Height + 1, Time: time.Now().UnixNano(), Proposer: r.key.GetAddress(), Seed: tip.Seed,
		PayloadHash: content.PayloadHash, PayloadHeight: tip.PayloadHeight + 1, Execution: content.Execution,
	}
}

func (r *rig) propose(txs ...string) (*pb.Header, *Payload) {
	for _, tx := range txs {
		r.pool.txs = append(r.pool.txs, types.Tx(tx))
	}
	content, payload, err := r.Build(r.t.Context(), r.branch())
	require.NoError(r.t, err)
	require.NotNil(r.t, payload)
	return r.headerFor(content), payload
}

func (r *rig) judge(header *pb.Header, payload *Payload) error {
	return r.Judge(r.t.Context(), r.branch(), header, payload)
}

func (r *rig) finalize(header *pb.Header, payload *Payload) error {
	return r.finalizeIn(r.t.Context(), header, payload)
}

// finalizeAlone does all that needs no word from a peer, and does not wait for one.
func (r *rig) finalizeAlone(header *pb.Header, payload *Payload) error {
	ctx, cancel := context.WithCancel(r.t.Context())
	cancel()
	return r.finalizeIn(ctx, header, payload)
}

func (r *rig) finalizeIn(ctx context.Context, header *pb.Header, payload *Payload) error {
	return r.finalizeFrom(ctx, header, payload, 0)
}

// finalizeFrom has a block become final through a child of its certificate of a round.
func (r *rig) finalizeFrom(ctx context.Context, header *pb.Header, payload *Payload, round uint32) error {
	r.headers = append(r.headers, header)
	proof := &pb.FinalityProof{Header: header, Child: &pb.Header{ParentCertificate: &pb.Certificate{Round: round}}, Certificate: &pb.Certificate{}}
	return r.Execute(ctx, FinalBlock{Proof: proof, Epoch: r.epoch, Payload: payload, Ledger: r})
}

func (r *rig) commit(txs ...string) *types.Block {
	header, payload := r.propose(txs...)
	require.NoError(r.t, r.judge(header, payload))
	require.NoError(r.t, r.finalize(header, payload))
	return r.config.Blocks.LoadBlock(header.PayloadHeight)
}

// closing returns the leader's closing block, or nil if it would build another.
func (r *rig) closing() *pb.Header {
	content, payload, err := r.Build(r.t.Context(), r.branch())
	require.NoError(r.t, err)
	if content.NextCommittee == nil {
		return nil
	}
	require.Nil(r.t, payload)
	header := r.headerFor(content)
	header.PayloadHeight--
	header.NextCommittee, header.NextRules = content.NextCommittee, cmp.Or(content.NextRules, r.epoch.Opening().NextRules)
	return header
}

// nextEpoch has a carrier and then the leader's closing block become final.
func (r *rig) nextEpoch() {
	r.carry()
	header := r.closing()
	require.NotNil(r.t, header)
	require.NoError(r.t, r.judge(header, nil))
	r.headers, r.earlier = append(r.headers, header), append(r.earlier, r.epoch)
	r.enter(&pb.EpochRecord{Opening: &pb.FinalityProof{Header: header}})
}

// carry has a carrier become final.
func (r *rig) carry() {
	header := r.headerFor(consensus.Content{Execution: r.branch().Tip.Execution})
	header.PayloadHeight--
	r.headers = append(r.headers, header)
}

func (r *rig) rehash(content pb.Payload) *Payload {
	payload, err := NewPayload(&content, nil)
	require.NoError(r.t, err)
	return payload
}

func (r *rig) value(key string) string {
	res, err := r.config.Conns.Query.Query(r.t.Context(), &abcitypes.RequestQuery{Data: []byte(key)})
	require.NoError(r.t, err)
	return string(res.Value)
}

func (r *rig) Height() uint64 { return uint64(len(r.headers) - 1) }

func (r *rig) Header(height uint64) (*pb.Header, error) { return r.headers[height], nil }

func (r *rig) Epoch(number uint64) (*consensus.Epoch, error) {
	if number == 0 || number > r.epoch.Number() {
		return nil, nil
	}
	return append(slices.Clone(r.earlier), r.epoch)[number-1], nil
}

func (r *rig) KeepPayload(height int64, encoded []byte) error {
	r.kept[height] = encoded
	return nil
}

type noCourier struct{}

func (noCourier) SendPrecommit(_, _ []byte) {}
func (noCourier) BroadcastCommit([]byte)    {}
func (noCourier) RequestCommit(int64)       {}

// listPool admits anything.
type listPool struct {
	mempool.NopMempool
	txs types.Txs
}

func (p *listPool) Select(int64, int64, map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	return slices.Clone(p.txs), nil
}

func (p *listPool) ReapMaxBytesMaxGas(int64, int64) types.Txs { return slices.Clone(p.txs) }

func (p *listPool) HasPending(map[types.TxKey]struct{}) bool { return len(p.txs) > 0 }

func (p *listPool) Held(keys []types.TxKey) (held types.Txs) {
	for _, key := range keys {
		if at := slices.IndexFunc(p.txs, func(tx types.Tx) bool { return tx.Key() == key }); at >= 0 {
			held = append(held, p.txs[at])
		}
	}
	return held
}

func (p *listPool) RemoveTxByKey(key types.TxKey) error {
	p.txs = slices.DeleteFunc(p.txs, func(tx types.Tx) bool { return tx.Key() == key })
	return nil
}

func (p *listPool) Update(_ int64, txs types.Txs, _ []*abcitypes.ExecTxResult, _ mempool.PreCheckFunc, _ mempool.PostCheckFunc) error {
	p.txs = slices.DeleteFunc(p.txs, func(tx types.Tx) bool { return txs.Index(tx) >= 0 })
	return nil
}

// flaky is a kvstore whose next FinalizeBlock or Commit can be made to fail.
type flaky struct {
	*kvstore.Application
	failFinalize, failAfterCommit bool
	// refuse makes ProcessProposal reject every block, and processed counts its calls.
	refuse    bool
	processed int
	// updates are the validator updates of the next block.
	updates     []abcitypes.ValidatorUpdate
	lastCommit  abcitypes.CommitInfo
	misbehavior []abcitypes.Misbehavior
}

func (f *flaky) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	if f.failFinalize {
		return nil, errors.New("crash")
	}
	f.lastCommit, f.misbehavior = r.DecidedLastCommit, append(f.misbehavior, r.Misbehavior...)
	res, err := f.Application.FinalizeBlock(ctx, r)
	if err == nil {
		res.ValidatorUpdates, f.updates = append(res.ValidatorUpdates, f.updates...), nil
	}
	return res, err
}

func (f *flaky) ProcessProposal(ctx context.Context, r *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	if f.processed++; f.refuse {
		return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_REJECT}, nil
	}
	return f.Application.ProcessProposal(ctx, r)
}

func (f *flaky) Commit(ctx context.Context, r *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	res, err := f.Application.Commit(ctx, r)
	if f.failAfterCommit {
		return nil, errors.New("crash")
	}
	return res, err
}

func newFlaky() *flaky { return &flaky{Application: kvstore.NewInMemoryApplication()} }

func inBothModes(t *testing.T, test func(t *testing.T, pipelined bool)) {
	t.Run("pipelined", func(t *testing.T) { test(t, true) })
	t.Run("compatible", func(t *testing.T) { test(t, false) })
}
