package chain

import (
	"encoding/binary"
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
)

// extraVersion is the first byte of every header's extra data.
const extraVersion = 1

// Params are the rules that Ethereum's headers have no field for. They travel
// in the genesis header's extra data, so the app hash covers them.
type Params struct {
	ChainID         uint64
	BlockRewardGwei uint64
	// IdleSeconds is the least time between a block and an empty successor.
	IdleSeconds uint64
}

// Extra returns the genesis header's extra data.
func (p Params) Extra() []byte {
	extra := []byte{extraVersion}
	for _, field := range []uint64{p.ChainID, p.BlockRewardGwei, p.IdleSeconds} {
		extra = binary.BigEndian.AppendUint64(extra, field)
	}
	return extra
}

// ParamsOf reads the parameters from a genesis header.
func ParamsOf(genesis *types.Header) (Params, error) {
	extra := genesis.Extra
	if len(extra) != 1+3*8 || extra[0] != extraVersion {
		return Params{}, fmt.Errorf("genesis header does not hold version %d chain parameters", extraVersion)
	}
	return Params{
		ChainID:         binary.BigEndian.Uint64(extra[1:]),
		BlockRewardGwei: binary.BigEndian.Uint64(extra[9:]),
		IdleSeconds:     binary.BigEndian.Uint64(extra[17:]),
	}, nil
}

// Config returns Ethereum's rules up to Osaka, all active from genesis. The
// forks are spelt out so that a newer go-ethereum cannot add one unnoticed.
func (p Params) Config() *params.ChainConfig {
	block, time := new(big.Int), new(uint64)
	return &params.ChainConfig{
		ChainID:                 new(big.Int).SetUint64(p.ChainID),
		HomesteadBlock:          block,
		EIP150Block:             block,
		EIP155Block:             block,
		EIP158Block:             block,
		ByzantiumBlock:          block,
		ConstantinopleBlock:     block,
		PetersburgBlock:         block,
		IstanbulBlock:           block,
		BerlinBlock:             block,
		LondonBlock:             block,
		TerminalTotalDifficulty: block,
		ShanghaiTime:            time,
		CancunTime:              time,
		PragueTime:              time,
		OsakaTime:               time,
		BlobScheduleConfig: &params.BlobScheduleConfig{
			Cancun: params.DefaultCancunBlobConfig,
			Prague: params.DefaultPragueBlobConfig,
		},
	}
}

// HeightExtra returns the extra data of the block made at an ABCI height.
func HeightExtra(height uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{extraVersion}, height)
}

// HeightOf returns the ABCI height that made a block, or 0 for genesis.
func HeightOf(header *types.Header) uint64 {
	if len(header.Extra) != 1+8 {
		return 0
	}
	return binary.BigEndian.Uint64(header.Extra[1:])
}

// AppHash commits to all that a node needs in order to continue the chain.
func AppHash(genesis, head common.Hash) []byte {
	return crypto.Keccak256(genesis[:], head[:])
}
