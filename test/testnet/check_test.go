package testnet

import (
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func chainOf(name string, firstHeight int64, hashes ...string) chain {
	held := chain{node: &Node{Name: name}}
	for i, hash := range hashes {
		held.metas = append(held.metas, &types.BlockMeta{
			BlockID: types.BlockID{Hash: []byte(hash)},
			Header:  types.Header{Height: firstHeight + int64(i), ValidatorsHash: []byte("validators")},
		})
	}
	return held
}

func TestAgreementFindsAFork(t *testing.T) {
	whole := chainOf("whole", 1, "a", "b", "c")
	require.NoError(t, checkAgreement([]chain{whole, chainOf("pruned", 2, "b", "c")}))
	require.ErrorContains(t, checkAgreement([]chain{whole, chainOf("forked", 2, "x", "c")}), "differ at height 2")
	require.ErrorContains(t, checkAgreement([]chain{whole, chainOf("empty", 1)}), "empty holds no block")

	diverged := chainOf("diverged", 1, "a", "b", "c")
	diverged.metas[2].Header.AppHash = []byte("other")
	require.ErrorContains(t, checkAgreement([]chain{whole, diverged}), "differ at height 3")
}

func TestExactlyOnceFindsLossAndRepeats(t *testing.T) {
	block := func(height int64, tx string) *types.Block {
		return &types.Block{Header: types.Header{Height: height}, Data: types.Data{Txs: types.Txs{types.Tx(tx)}}}
	}
	reported := []Committed{{Tx: types.Tx("a=1"), Height: 2}}

	require.NoError(t, checkExactlyOnce([]*types.Block{block(2, "a=1"), block(3, "b=2")}, reported))
	require.ErrorContains(t, checkExactlyOnce([]*types.Block{block(2, "b=2")}, reported), "is lost")
	require.ErrorContains(t, checkExactlyOnce([]*types.Block{block(3, "a=1")}, reported), "and is at 3")
	require.ErrorContains(t, checkExactlyOnce([]*types.Block{block(1, "a=1"), block(2, "a=1")}, reported), "and again at 2")
}
