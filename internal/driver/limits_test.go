package driver

import (
	"bytes"
	"context"
	"encoding/binary"
	"runtime"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// Two bytes on the wire are an empty signature, which decodes to over a hundred.
func TestNestedBytesAreRefusedBeforeTheyAreDecoded(t *testing.T) {
	const signaturesField = 4
	commit := bytes.Repeat([]byte{signaturesField<<3 | 2, 0}, 1<<20)
	const lastCommitField = 4
	block := append(binary.AppendUvarint([]byte{lastCommitField<<3 | 2}, uint64(len(commit))), commit...)

	pipelined, r := newRig(t, true, inMemory()), newRig(t, false, inMemory())
	header, payload := r.propose()
	genuine, framed := r.commitBy(r.open(payload), 0, time.Now()), r.rehash(pb.Payload{Frame: block})
	verify := func(block, commit []byte) error {
		_, err := r.Verify(&nodepb.CommittedBlock{Block: block, Commit: commit})
		return err
	}
	for name, receive := range map[string]func() error{
		"a commit":                   func() error { return r.ReceiveCommit(commit) },
		"a commit in pipelined mode": func() error { return pipelined.ReceiveCommit(commit) },
		"a precommit":                func() error { return r.ReceivePrecommit(commit) },
		"a frame":                    func() error { return r.judge(header, framed) },
		"a foreign block's commit":   func() error { return verify(nil, commit) },
		"a foreign block":            func() error { return verify(block, genuine) },
	} {
		var err error
		require.Less(t, allocated(func() { err = receive() }), uint64(len(commit)), name)
		require.ErrorContains(t, err, "decoding", name)
	}
}

func TestAPayloadHasNoMoreTransactionsThanSyncTakes(t *testing.T) {
	r := newRig(t, true, inMemory())
	r.pool.txs = make(types.Txs, limits.MaxTxs+1)
	header, payload := r.propose()
	require.Len(t, payload.Txs, limits.MaxTxs)
	require.NoError(t, r.judge(header, payload))
	require.ErrorContains(t, r.judge(header, r.rehash(pb.Payload{Txs: append(payload.Txs, nil)})), "transactions, above the limit")
}

// greedy fills a block to the last byte that it is offered.
type greedy struct{ *flaky }

func (greedy) PrepareProposal(_ context.Context, r *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	tx := []byte("key=value")
	return &abcitypes.ResponsePrepareProposal{Txs: slices.Repeat([][]byte{tx}, int(r.MaxTxBytes)/(len(tx)+2))}, nil
}

// The block holds a commit by the old validators.
func TestAFullBlockFitsAfterMostValidatorsLeave(t *testing.T) {
	app := greedy{newFlaky()}
	r := rigOf(t, Target{App: app}, nil, slices.Repeat([]int64{10}, 60)...)
	r.setParams(func(p *types.ConsensusParams) { p.Block.MaxBytes, p.Evidence.MaxBytes = 210_000, 1000 })
	for _, key := range r.keys[1:] {
		app.updates = append(app.updates, abcitypes.Ed25519ValidatorUpdate(key.PubKey().Bytes(), 0))
	}
	r.step()
	r.step()
	r.nextEpoch()
	header, payload := r.propose()
	require.NoError(t, r.judge(header, payload))
	require.InDelta(t, 210_000, r.open(payload).Parts.ByteSize(), 1000)
}

// checkedPool keeps the check that came with the last update.
type checkedPool struct {
	*listPool
	check mempool.PreCheckFunc
}

func (p *checkedPool) Update(_ int64, _ types.Txs, _ []*abcitypes.ExecTxResult, pre mempool.PreCheckFunc, _ mempool.PostCheckFunc) error {
	p.check = pre
	return nil
}

// restating returns consensus parameters with each block, as the Cosmos SDK does.
type restating struct {
	*flaky
	params *cmtproto.ConsensusParams
	last   *abcitypes.ResponseFinalizeBlock
}

func (a *restating) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (res *abcitypes.ResponseFinalizeBlock, err error) {
	if a.last, err = a.flaky.FinalizeBlock(ctx, r); err == nil {
		a.last.ConsensusParamUpdates = a.params
	}
	return a.last, err
}

// CometBFT v0.40 would reserve 201,480 bytes for their signatures, and panic.
func TestSixtyValidatorsFitSmallBlocks(t *testing.T) {
	inBothModes(t, func(t *testing.T, pipelined bool) {
		app := &restating{flaky: newFlaky()}
		r := rigOf(t, Target{App: app}, func(c *Config) { c.Pipelined, c.MaxValidators = pipelined, 60 }, slices.Repeat([]int64{10}, 60)...)
		r.setParams(func(p *types.ConsensusParams) { p.Block.MaxBytes, p.Evidence.MaxBytes = 200_000, 50_000 })
		pool := &checkedPool{listPool: r.pool}
		require.NoError(t, r.Attach(pool, noCourier{}))
		requireLimit := func(maxBytes int64, longestTx int) {
			stored, err := r.config.States.Load()
			require.NoError(t, err)
			require.Equal(t, maxBytes, stored.ConsensusParams.Block.MaxBytes)
			require.Equal(t, stored.Bytes(), r.Progress().State.Bytes())
			require.NoError(t, pool.check(make(types.Tx, longestTx)))
			require.Error(t, pool.check(make(types.Tx, longestTx+1)))
		}
		r.step()
		requireLimit(200_000, 192_605)

		r.pool.txs = types.Txs{append([]byte("k="), make([]byte, 192_603)...)}
		app.params = &cmtproto.ConsensusParams{Block: &cmtproto.BlockParams{MaxBytes: 100_000, MaxGas: -1}}
		require.Len(t, r.step().Txs, 1)
		require.LessOrEqual(t, r.config.Blocks.LoadBlockMeta(2).BlockSize, 200_000)
		requireLimit(100_000, 92_605)
		require.Same(t, app.params, app.last.ConsensusParamUpdates, "this is what events show")
		results, err := r.config.States.LoadFinalizeBlockResponse(2)
		require.NoError(t, err)
		require.Equal(t, app.params, results.ConsensusParamUpdates)

		r.pool.txs, app.params = nil, &cmtproto.ConsensusParams{Block: &cmtproto.BlockParams{MaxBytes: 49_999, MaxGas: -1}}
		header, payload := r.propose()
		require.ErrorContains(t, r.executeSigned(header, payload, r.commitAt(payload, time.Now())), "evidence.MaxBytesEvidence")
	})
}

func TestAnExtensionMustLeaveRoomForAllOthers(t *testing.T) {
	const validators = 40
	r := rigOf(t, inMemory(), nil, slices.Repeat([]int64{10}, validators)...)
	r.setParams(func(p *types.ConsensusParams) { p.ABCI.VoteExtensionsEnableHeight = 1 })
	precommitWith := func(size int) []byte {
		address := r.Progress().State.Validators.Validators[0].Address
		vote := r.signed(&types.Vote{
			Type: cmtproto.PrecommitType, Height: 1, Round: r.firstRound(), BlockID: idOf(1),
			ValidatorAddress: address, Extension: make([]byte, size),
		})
		vote.ExtensionSignature = r.sign(r.privateKey(address), types.VoteExtensionSignBytes("rig", vote.ToProto()))
		encoded, err := vote.ToProto().Marshal()
		require.NoError(t, err)
		return encoded
	}
	most := limits.MaxExtensionBytes(validators)
	require.NoError(t, r.ReceivePrecommit(precommitWith(most)))
	require.ErrorContains(t, r.ReceivePrecommit(precommitWith(most+1)), "a vote extension of")
}
