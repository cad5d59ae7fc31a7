package testnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// headersPerCall is the most that the /blockchain route returns.
const headersPerCall = 20

// chain is the block headers that one node holds.
type chain struct {
	node  *Node
	metas []*types.BlockMeta
}

// CheckChain runs CheckSameBlocks, and checks that each committed transaction is
// in the chain exactly once, at the height that was reported. No other
// transaction may appear twice either. The list must not be empty.
func (n *Network) CheckChain(committed []Committed) {
	n.tb.Helper()
	require.NotEmpty(n.tb, committed, "no transaction was reported committed")
	var highest int64
	for _, report := range committed {
		highest = max(highest, report.Height)
	}
	n.WaitHeight(highest)
	longest := n.sameBlocks()
	var blocks []*types.Block
	for _, meta := range longest.metas {
		if meta.NumTxs > 0 {
			blocks = append(blocks, longest.node.Block(meta.Header.Height))
		}
	}
	require.NoError(n.tb, checkExactlyOnce(blocks, committed))
}

// CheckSameBlocks waits until every running node has the highest block that any
// has now, and checks that they agree on each block up to it that they hold.
func (n *Network) CheckSameBlocks() {
	n.tb.Helper()
	n.sameBlocks()
}

// sameBlocks returns the chain of the node that has pruned least.
func (n *Network) sameBlocks() chain {
	n.tb.Helper()
	n.WaitHeight(1)
	height := n.WaitBlocks(0)
	var chains []chain
	var longest chain
	for _, node := range n.Running() {
		held := chain{node: node, metas: node.headersUpTo(height)}
		if len(held.metas) > len(longest.metas) {
			longest = held
		}
		chains = append(chains, held)
	}
	require.NoError(n.tb, checkAgreement(chains))
	return longest
}

// Block returns the node's block at a height.
func (n *Node) Block(height int64) *types.Block {
	n.tb.Helper()
	ctx, cancel := context.WithTimeout(n.tb.Context(), Patience)
	defer cancel()
	result, err := n.RPC().Block(ctx, &height)
	require.NoError(n.tb, err)
	require.NotNil(n.tb, result.Block, "%s has no block %d", n.Name, height)
	return result.Block
}

// headersUpTo returns all the node's headers from its earliest, newest first.
func (n *Node) headersUpTo(height int64) []*types.BlockMeta {
	n.tb.Helper()
	ctx, cancel := context.WithTimeout(n.tb.Context(), Patience)
	defer cancel()
	var metas []*types.BlockMeta
	for next := height; ; {
		// The earliest height is asked anew, because the node may be pruning.
		status, err := n.RPC().Status(ctx)
		require.NoError(n.tb, err)
		earliest := max(status.SyncInfo.EarliestBlockHeight, 1)
		if next < earliest {
			return metas
		}
		result, err := n.RPC().BlockchainInfo(ctx, max(next-headersPerCall+1, earliest), next)
		require.NoError(n.tb, err)
		require.NotEmpty(n.tb, result.BlockMetas, "%s has no block %d", n.Name, next)
		for _, meta := range result.BlockMetas {
			require.NotNil(n.tb, meta, "%s has no block %d", n.Name, next)
			require.Equal(n.tb, next, meta.Header.Height, "the next header of %s", n.Name)
			metas = append(metas, meta)
			next--
		}
	}
}

func checkAgreement(chains []chain) error {
	type sighting struct {
		node string
		meta *types.BlockMeta
	}
	first := make(map[int64]sighting)
	for _, held := range chains {
		if len(held.metas) == 0 {
			return fmt.Errorf("%s holds no block to compare", held.node.Name)
		}
		for _, meta := range held.metas {
			seen, ok := first[meta.Header.Height]
			if !ok {
				first[meta.Header.Height] = sighting{held.node.Name, meta}
			} else if !seen.meta.BlockID.Equals(meta.BlockID) || !bytes.Equal(seen.meta.Header.Hash(), meta.Header.Hash()) {
				return fmt.Errorf("the nodes differ at height %d:\n%s has %s %s\n%s has %s %s", meta.Header.Height,
					seen.node, seen.meta.BlockID, seen.meta.Header.StringIndented(""),
					held.node.Name, meta.BlockID, meta.Header.StringIndented(""))
			}
		}
	}
	return nil
}

func checkExactlyOnce(blocks []*types.Block, committed []Committed) error {
	var faults []error
	heights := make(map[string]int64)
	for _, block := range blocks {
		for _, tx := range block.Txs {
			if other, repeated := heights[string(tx)]; repeated {
				faults = append(faults, fmt.Errorf("%.40q is at height %d and again at %d", []byte(tx), other, block.Height))
			}
			heights[string(tx)] = block.Height
		}
	}
	for _, report := range committed {
		if height, found := heights[string(report.Tx)]; !found {
			faults = append(faults, fmt.Errorf("%.40q was reported at height %d, and is lost", []byte(report.Tx), report.Height))
		} else if height != report.Height {
			faults = append(faults, fmt.Errorf("%.40q was reported at height %d, and is at %d", []byte(report.Tx), report.Height, height))
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return fmt.Errorf("%d faults, among them: %w", len(faults), errors.Join(faults[:min(len(faults), 10)]...))
}
