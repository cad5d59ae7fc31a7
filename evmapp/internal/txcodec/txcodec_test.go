package txcodec

import (
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/stretchr/testify/require"
)

type countingSigner struct {
	types.Signer
	recoveries *int
}

func (s countingSigner) Sender(tx *types.Transaction) (common.Address, error) {
	*s.recoveries++
	return s.Signer.Sender(tx)
}

func (countingSigner) Equal(other types.Signer) bool {
	_, ok := other.(countingSigner)
	return ok
}

func signed(t testing.TB, data types.TxData) ([]byte, common.Address) {
	t.Helper()
	key, err := crypto.ToECDSA(crypto.Keccak256([]byte("sender")))
	require.NoError(t, err)
	raw, err := types.MustSignNewTx(key, types.LatestSignerForChainID(common.Big1), data).MarshalBinary()
	require.NoError(t, err)
	return raw, crypto.PubkeyToAddress(key.PublicKey)
}

func TestSenderIsRecoveredOnce(t *testing.T) {
	signer := countingSigner{types.LatestSignerForChainID(common.Big1), new(int)}
	decoder := NewDecoder(signer)
	raw, want := signed(t, &types.DynamicFeeTx{ChainID: common.Big1})
	for range 3 {
		tx, err := decoder.Decode(raw)
		require.NoError(t, err)
		from, err := types.Sender(signer, tx.Transaction)
		require.NoError(t, err)
		require.Equal(t, want, from)
		require.Equal(t, want, tx.From)
	}
	require.Equal(t, 1, *signer.recoveries)
}

// The pool takes the Keccak of the bytes as the hash, so they must be the only encoding.
func FuzzDecode(f *testing.F) {
	for _, data := range []types.TxData{&types.LegacyTx{}, &types.AccessListTx{}, &types.DynamicFeeTx{}, &types.SetCodeTx{}, &types.BlobTx{}} {
		raw, _ := signed(f, data)
		f.Add(raw)
	}
	decoder := NewDecoder(types.LatestSignerForChainID(common.Big1))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if tx, err := decoder.Decode(raw); err == nil {
			require.Equal(t, crypto.Keccak256Hash(raw), tx.Hash())
			require.NotEqual(t, uint8(types.BlobTxType), tx.Type())
		}
	})
}
