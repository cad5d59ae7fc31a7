package execute

import (
	"cmp"
	"slices"

	"github.com/ethereum/go-ethereum/common"

	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

// order returns the indexes of txs in the order of execution. Each sender keeps
// the places that it has, and fills them by nonce. Of rivals for one nonce the
// higher fee goes first, so a replacement wins even behind the original.
func order(txs []txcodec.Tx) []int {
	places := make(map[common.Address][]int)
	for i, tx := range txs {
		places[tx.From] = append(places[tx.From], i)
	}
	indexes := make([]int, len(txs))
	for _, own := range places {
		sorted := slices.Clone(own)
		slices.SortStableFunc(sorted, func(i, j int) int {
			a, b := txs[i], txs[j]
			return cmp.Or(cmp.Compare(a.Nonce(), b.Nonce()), b.GasTipCapCmp(a.Transaction), b.GasFeeCapCmp(a.Transaction))
		})
		for k, place := range own {
			indexes[place] = sorted[k]
		}
	}
	return indexes
}
