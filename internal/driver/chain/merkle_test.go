package chain

import (
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestDataHashIsCometBFTs(t *testing.T) {
	var txs types.Txs
	var keys []types.TxKey
	for i := range 70 {
		require.Equal(t, txs.Hash(), DataHash(keys), "%d transactions", i)
		txs = append(txs, make(types.Tx, i))
		keys = append(keys, txs[i].Key())
	}
}
