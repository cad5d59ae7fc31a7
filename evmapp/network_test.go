package evmapp

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"
)

type engineMode string

const (
	// pipelined fills small blocks first in, first out, several ahead of execution.
	pipelined engineMode = "pipelined"
	// compatible asks PrepareProposal for one block at a time.
	compatible engineMode = "compatible"

	pipelineDepth   = 6
	pipelineMaxTxs  = 100
	engineRoundTime = time.Millisecond
)

// network models an engine at its least helpful: it gossips a transaction once,
// with random delay, never rechecks, and makes blocks only for transactions.
type network struct {
	mode   engineMode
	nodes  []*networkNode
	random *rand.Rand

	mu       sync.Mutex
	inFlight [][]string
	height   int64
	started  time.Time
	down     bool
	refusals int // while down
	skips    int // results with a code other than 0
}

type networkNode struct {
	*testNode
	mempool []string
	known   map[string]bool
	inbox   [][]string // by origin
}

func startNetwork(t *testing.T, size int, mode engineMode) *network {
	t.Helper()
	net := &network{mode: mode, random: rand.New(rand.NewPCG(1, 2)), started: time.Now()}
	for range size {
		net.nodes = append(net.nodes, &networkNode{testNode: newNode(t), known: map[string]bool{}, inbox: make([][]string, size)})
	}
	for origin, n := range net.nodes {
		n.Start(func(_ context.Context, tx []byte) error { return net.submit(origin, string(tx)) })
	}
	var running sync.WaitGroup
	running.Go(func() {
		rounds := time.NewTicker(engineRoundTime)
		defer rounds.Stop()
		for t.Context().Err() == nil {
			<-rounds.C
			if err := net.round(); err != nil {
				t.Error(err)
				return
			}
		}
	})
	t.Cleanup(running.Wait)
	return net
}

func (net *network) locked(work func()) {
	net.mu.Lock()
	defer net.mu.Unlock()
	work()
}

func (net *network) submit(origin int, tx string) error {
	net.mu.Lock()
	defer net.mu.Unlock()
	if net.down {
		net.refusals++
		return errors.New("engine is down")
	}
	admitted, err := net.nodes[origin].admit(tx)
	for i, peer := range net.nodes {
		if admitted && i != origin {
			peer.inbox[origin] = append(peer.inbox[origin], tx)
		}
	}
	return err
}

func (n *networkNode) admit(tx string) (bool, error) {
	if n.known[tx] {
		return false, mempool.ErrTxInCache
	}
	response, err := n.CheckTx(ctx, &abci.RequestCheckTx{Tx: []byte(tx)})
	if err != nil || response.Code != 0 {
		return false, err
	}
	n.known[tx], n.mempool = true, append(n.mempool, tx)
	return true, nil
}

func (net *network) round() error {
	net.mu.Lock()
	defer net.mu.Unlock()
	for _, n := range net.nodes {
		for origin, link := range n.inbox {
			count := net.random.IntN(len(link) + 1)
			for _, tx := range link[:count] {
				_, _ = n.admit(tx) // a peer's repeat is ordinary
			}
			n.inbox[origin] = link[count:]
		}
	}
	payload, err := net.propose(net.nodes[net.random.IntN(len(net.nodes))])
	net.inFlight = append(net.inFlight, payload)
	if err != nil || net.mode == pipelined && len(net.inFlight) <= pipelineDepth {
		return err
	}
	payload, net.inFlight = net.inFlight[0], net.inFlight[1:]
	if len(payload) == 0 {
		return nil
	}
	return net.execute(payload)
}

func (net *network) propose(leader *networkNode) ([]string, error) {
	flying := slices.Concat(net.inFlight...)
	waiting := slices.DeleteFunc(slices.Clone(leader.mempool), func(tx string) bool { return slices.Contains(flying, tx) })
	if net.mode == pipelined || len(waiting) == 0 {
		return waiting[:min(len(waiting), pipelineMaxTxs)], nil
	}
	response, err := leader.PrepareProposal(ctx, &abci.RequestPrepareProposal{Txs: toBytes(waiting), MaxTxBytes: 1 << 20})
	return toStrings(response.GetTxs()), err
}

func (net *network) execute(payload []string) error {
	net.height++
	req := &abci.RequestFinalizeBlock{Height: net.height, Time: genesisTime.Add(time.Since(net.started)), Txs: toBytes(payload)}
	var first *abci.ResponseFinalizeBlock
	for _, n := range net.nodes {
		response, err := n.FinalizeBlock(ctx, req)
		if err != nil {
			return err
		}
		if _, err := n.Commit(ctx, &abci.RequestCommit{}); err != nil {
			return err
		}
		if first == nil {
			first = response
		}
		if !slices.Equal(first.AppHash, response.AppHash) || !slices.Equal(codes(first), codes(response)) {
			return errors.New("nodes disagree")
		}
		for i, tx := range payload {
			n.known[tx] = response.TxResults[i].Code == 0
		}
		n.mempool = slices.DeleteFunc(n.mempool, func(tx string) bool { return slices.Contains(payload, tx) })
	}
	net.skips += len(slices.DeleteFunc(codes(first), func(code uint32) bool { return code == 0 }))
	return nil
}

func toBytes(txs []string) [][]byte {
	raws := make([][]byte, len(txs))
	for i, tx := range txs {
		raws[i] = []byte(tx)
	}
	return raws
}

func toStrings(raws [][]byte) []string {
	txs := make([]string, len(raws))
	for i, raw := range raws {
		txs[i] = string(raw)
	}
	return txs
}

// awaitRest waits until no transaction is anywhere in the engine, after at least minHeight blocks.
func (net *network) awaitRest(t *testing.T, minHeight int64) {
	t.Helper()
	require.Eventually(t, func() bool {
		net.mu.Lock()
		defer net.mu.Unlock()
		moving := len(slices.Concat(net.inFlight...))
		for _, n := range net.nodes {
			moving += len(n.mempool) + len(slices.Concat(n.inbox...))
		}
		return moving == 0 && net.height >= minHeight
	}, patience, poll)
}

// awaitReceipt waits until every node has executed a transaction.
func (net *network) awaitReceipt(t *testing.T, tx *types.Transaction) {
	t.Helper()
	for _, n := range net.nodes {
		require.Eventually(t, func() bool {
			_, err := n.client.TransactionReceipt(ctx, tx.Hash())
			return err == nil
		}, patience, 5*poll)
	}
}
