package snapshot

import (
	"bytes"
	"crypto/sha256"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/consensus/beacon"
	"github.com/ethereum/go-ethereum/consensus/ethash"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethdb/memorydb"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
)

// smallSnapshot returns the only chunk of a chain with one block.
func smallSnapshot(f *testing.F) (chunk, appHash []byte, head *types.Header) {
	f.Helper()
	key, err := crypto.ToECDSA(crypto.Keccak256([]byte("sender")))
	require.NoError(f, err)
	p := chain.Params{ChainID: 1}
	genesis := &core.Genesis{Config: p.Config(), ExtraData: p.Extra(), Alloc: core.SystemContractAllocs()}
	genesis.Alloc[crypto.PubkeyToAddress(key.PublicKey)] = types.Account{Balance: common.MaxHash.Big()}
	db, blocks, receipts := core.GenerateChainWithGenesis(genesis, beacon.New(ethash.NewFaker()), 1, func(_ int, block *core.BlockGen) {
		block.AddTx(types.MustSignNewTx(key, block.Signer(), &types.DynamicFeeTx{To: &common.Address{1}, Gas: params.TxGas, GasFeeCap: block.BaseFee()}))
	})
	chain.WriteHead(db, blocks[0], receipts[0])
	require.NoError(f, export(f.Context(), db, blocks[0].Header(), func(emitted []byte) error {
		chunk = append(chunk, emitted...)
		return nil
	}))
	return chunk, chain.AppHash(blocks[0].ParentHash(), blocks[0].Hash()), blocks[0].Header()
}

// Whatever stream a restore accepts, the result must be the chain behind the app hash.
func FuzzRestore(f *testing.F) {
	honest, appHash, head := smallSnapshot(f)
	f.Add(honest)
	f.Add(honest[:len(honest)-1])
	f.Add([]byte{byte(kindManifest), 0, 0, 0, 1, 0xc0})
	for at := 0; at < len(honest); at += 7 {
		changed := bytes.Clone(honest)
		changed[at] ^= 1 << (at % 8)
		f.Add(changed)
	}
	f.Fuzz(func(t *testing.T, chunk []byte) {
		db, err := rawdb.Open(memorydb.New(), rawdb.OpenOptions{})
		require.NoError(t, err)
		defer func() { require.NoError(t, db.Close()) }()
		hash := sha256.Sum256(chunk)
		done, err := NewRestore(db, &abci.Snapshot{Height: 1, Chunks: 1, Metadata: hash[:]}, appHash).Apply(0, chunk)
		if err != nil {
			require.ErrorIs(t, err, ErrBadSnapshot)
			require.NotEqual(t, honest, chunk)
			return
		}
		require.True(t, done)
		require.NoError(t, export(t.Context(), db, head, func(again []byte) error {
			require.Equal(t, honest, again)
			return nil
		}))
	})
}
