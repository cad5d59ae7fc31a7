package evmapp

import (
	"bytes"
	"crypto/sha256"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/core/vm/program"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp/internal/snapshot"
)

// servedSnapshot is a snapshot as peers present it.
type servedSnapshot struct {
	offer   *abci.Snapshot
	chunks  [][]byte
	appHash []byte
}

// snapshotSource has state for two chunks, with contracts that share code and storage.
func snapshotSource(t *testing.T, interval uint64) *testNode {
	t.Helper()
	g, random := testGenesis(), rand.NewChaCha8([32]byte{})
	for i := range int64(100) {
		code := make([]byte, 24_000)
		_, _ = random.Read(code)
		account := types.Account{Balance: common.Big1, Code: code, Storage: map[common.Hash]common.Hash{{1}: {2}, {3}: {4}}}
		g.Alloc[common.BigToAddress(big.NewInt(0x10000+i))] = account
		g.Alloc[common.BigToAddress(big.NewInt(0x20000+i%5))] = account
	}
	config := testConfig(t.TempDir())
	config.SnapshotInterval = interval
	return openNode(t, config).init(g)
}

func (n *testNode) listSnapshots() []*abci.Snapshot {
	n.t.Helper()
	list, err := n.ListSnapshots(ctx, &abci.RequestListSnapshots{})
	require.NoError(n.t, err)
	return list.Snapshots
}

// awaitSnapshot returns the snapshot of the current height.
func (n *testNode) awaitSnapshot() servedSnapshot {
	n.t.Helper()
	n.node.snapshotting.Lock() // held from Commit until the snapshot is stored
	defer n.node.snapshotting.Unlock()
	list := n.listSnapshots()
	s := servedSnapshot{offer: list[len(list)-1], appHash: n.info().LastBlockAppHash}
	require.EqualValues(n.t, n.height, s.offer.Height)
	for index := range s.offer.Chunks {
		loaded, err := n.LoadSnapshotChunk(ctx, &abci.RequestLoadSnapshotChunk{Height: s.offer.Height, Format: s.offer.Format, Chunk: index})
		require.NoError(n.t, err)
		s.chunks = append(s.chunks, loaded.Chunk)
	}
	return s
}

// forge returns a snapshot of another stream, with chunk hashes to match.
func (s servedSnapshot) forge(change func(stream []byte) []byte) servedSnapshot {
	forged := servedSnapshot{offer: &abci.Snapshot{Height: s.offer.Height, Format: s.offer.Format}, appHash: s.appHash}
	for chunk := range slices.Chunk(change(bytes.Join(s.chunks, nil)), snapshot.ChunkBytes) {
		hash := sha256.Sum256(chunk)
		forged.chunks, forged.offer.Metadata = append(forged.chunks, chunk), append(forged.offer.Metadata, hash[:]...)
	}
	hash := sha256.Sum256(forged.offer.Metadata)
	forged.offer.Chunks, forged.offer.Hash = uint32(len(forged.chunks)), hash[:]
	return forged
}

func (n *testNode) offer(offer *abci.Snapshot, appHash []byte) abci.ResponseOfferSnapshot_Result {
	n.t.Helper()
	response, err := n.OfferSnapshot(ctx, &abci.RequestOfferSnapshot{Snapshot: offer, AppHash: appHash})
	require.NoError(n.t, err)
	return response.Result
}

func (n *testNode) apply(index int, chunk []byte) *abci.ResponseApplySnapshotChunk {
	n.t.Helper()
	response, err := n.ApplySnapshotChunk(ctx, &abci.RequestApplySnapshotChunk{Index: uint32(index), Chunk: chunk, Sender: "peer"})
	require.NoError(n.t, err)
	return response
}

// sync returns the first answer to a chunk that is not ACCEPT, if there is one.
func (n *testNode) sync(s servedSnapshot) abci.ResponseApplySnapshotChunk_Result {
	n.t.Helper()
	require.Equal(n.t, abci.ResponseOfferSnapshot_ACCEPT, n.offer(s.offer, s.appHash))
	for index, chunk := range s.chunks {
		if result := n.apply(index, chunk).Result; result != abci.ResponseApplySnapshotChunk_ACCEPT {
			return result
		}
	}
	return abci.ResponseApplySnapshotChunk_ACCEPT
}

func TestRestoredNodeContinuesTheChain(t *testing.T) {
	t.Parallel()
	const height = 270 // past the reach of BLOCKHASH
	source := snapshotSource(t, height)
	token := source.deployToken(dev[0])
	for nonce := uint64(0); source.height < height-1; nonce++ {
		source.block(pay(dev[1], nonce))
	}
	last := source.transact(dev[0], &token, nil, pack(t, tokenABI, "transfer", stranger, common.Big2))
	served := source.awaitSnapshot()
	require.Len(t, served.chunks, 2)

	config := testConfig(t.TempDir())
	config.SnapshotInterval = height + 2
	n := openNode(t, config)
	require.Equal(t, abci.ResponseApplySnapshotChunk_ACCEPT, n.sync(served))
	require.Equal(t, source.info(), n.info())
	require.NoError(t, n.Close())
	n = openNode(t, config)
	n.validators = source.validators.Copy()

	oldHash := program.New().Push(height - 255).Op(vm.BLOCKHASH).Push(0).Op(vm.SSTORE).Bytes()
	for _, tx := range []*types.Transaction{
		sign(dev[2], &types.DynamicFeeTx{Gas: 100_000, Data: oldHash}),
		sign(dev[3], &types.DynamicFeeTx{Gas: 500_000, To: &stakingAddress, Value: Ether(5), Data: depositCall(t, dev[3], 2)}),
	} {
		req := source.request(tx)
		require.Equal(t, source.decide(req), n.decide(req))
		require.Equal(t, types.ReceiptStatusSuccessful, n.receipt(tx).Status)
	}
	requireAmount(t, common.Big2, view[*big.Int](n, tokenABI, token, "balanceOf", stranger))
	logs, err := n.client.FilterLogs(ctx, ethereum.FilterQuery{FromBlock: big.NewInt(height), Addresses: []common.Address{token}})
	require.NoError(t, err)
	require.Equal(t, []types.Log{*last.Logs[0]}, logs)
	_, err = n.client.BlockByNumber(ctx, big.NewInt(5))
	require.ErrorContains(t, err, "pruned history")
	_, err = n.client.SuggestGasPrice(ctx)
	require.NoError(t, err)

	n.height = source.height
	third := openNode(t, testConfig(t.TempDir()))
	require.Equal(t, abci.ResponseApplySnapshotChunk_ACCEPT, third.sync(n.awaitSnapshot()))
	require.Equal(t, source.info(), third.info())
}

func TestRestoreSurvivesFalseSnapshotsAndChunks(t *testing.T) {
	t.Parallel()
	source := snapshotSource(t, 2)
	source.block(pay(dev[0], 0))
	source.block(pay(dev[0], 1))
	honest := source.awaitSnapshot()
	n := openNode(t, testConfig(t.TempDir()))

	flip := func(at int) func([]byte) []byte {
		return func(stream []byte) []byte { stream[at] ^= 1; return stream }
	}
	extend := func(tail ...byte) func([]byte) []byte {
		return func(stream []byte) []byte { return append(stream, tail...) }
	}
	tooEarly := honest.forge(extend())
	tooEarly.offer.Height = 1
	for name, s := range map[string]servedSnapshot{
		"another app hash":   {honest.offer, honest.chunks, make([]byte, 32)},
		"an earlier height":  tooEarly,
		"a changed header":   honest.forge(flip(100)),
		"a changed ancestor": honest.forge(flip(1500)),
		"changed state":      honest.forge(flip(snapshot.ChunkBytes + 100)),
		"a missing end":      honest.forge(func(stream []byte) []byte { return stream[:snapshot.ChunkBytes] }),
		"a foreign node":     honest.forge(extend(2, 0, 0, 0, 1, 0xc0)),
		"half a record":      honest.forge(extend(2, 0)),
		"a huge record":      honest.forge(extend(2, 0xff, 0xff, 0xff, 0xff)),
	} {
		require.Equal(t, abci.ResponseApplySnapshotChunk_REJECT_SNAPSHOT, n.sync(s), name)
		require.Zero(t, n.info().LastBlockHeight, name)
	}
	require.Equal(t, abci.ResponseApplySnapshotChunk_ABORT, n.apply(0, honest.chunks[0]).Result)
	require.Equal(t, abci.ResponseOfferSnapshot_REJECT, n.offer(nil, nil))
	require.Equal(t, abci.ResponseOfferSnapshot_REJECT, n.offer(&abci.Snapshot{Height: 2, Format: snapshot.Format, Chunks: 9}, nil))
	require.Equal(t, abci.ResponseOfferSnapshot_REJECT_FORMAT, n.offer(&abci.Snapshot{Format: snapshot.Format + 1}, nil))

	// Stopping half way leaves nothing behind.
	require.Equal(t, abci.ResponseOfferSnapshot_ACCEPT, n.offer(honest.offer, honest.appHash))
	require.Equal(t, abci.ResponseApplySnapshotChunk_ACCEPT, n.apply(0, honest.chunks[0]).Result)
	require.NoError(t, n.Close())
	n = openNode(t, n.config)

	require.Equal(t, abci.ResponseOfferSnapshot_ACCEPT, n.offer(honest.offer, honest.appHash))
	for index, chunk := range honest.chunks {
		require.Equal(t, &abci.ResponseApplySnapshotChunk{
			Result: abci.ResponseApplySnapshotChunk_RETRY, RefetchChunks: []uint32{uint32(index)}, RejectSenders: []string{"peer"},
		}, n.apply(index, chunk[1:]))
		require.Equal(t, abci.ResponseApplySnapshotChunk_ACCEPT, n.apply(index, chunk).Result)
	}
	require.Equal(t, source.info(), n.info())
	require.Equal(t, abci.ResponseOfferSnapshot_ABORT, n.offer(honest.offer, honest.appHash))
}

func TestTwoSnapshotsAreKeptAndEachRestores(t *testing.T) {
	t.Parallel()
	config := testConfig(t.TempDir())
	config.SnapshotInterval = 1
	source := openNode(t, config).init(testGenesis())
	for _, txs := range [][]*types.Transaction{nil, {pay(dev[0], 0)}, nil} { // the first head is genesis
		source.block(txs...)
		n := openNode(t, testConfig(t.TempDir()))
		require.Equal(t, abci.ResponseApplySnapshotChunk_ACCEPT, n.sync(source.awaitSnapshot()))
		require.Equal(t, source.info(), n.info())
		requireAmount(t, source.balance(stranger), n.balance(stranger))
	}
	list := source.listSnapshots()
	require.Len(t, list, 2)
	require.EqualValues(t, 2, list[0].Height)
	gone, err := source.LoadSnapshotChunk(ctx, &abci.RequestLoadSnapshotChunk{Height: 1, Format: snapshot.Format})
	require.NoError(t, err)
	require.Nil(t, gone.Chunk)
}
