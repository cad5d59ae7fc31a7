package ethrpc

import (
	"context"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/eth/filters"
	"github.com/stretchr/testify/require"
)

type busyChain struct{ filters.Backend }

func (busyChain) GetLogs(context.Context, common.Hash, uint64) ([][]*types.Log, error) {
	return [][]*types.Log{make([]*types.Log, maxSearchLogs/10)}, nil
}

func TestEachSearchMayReadOnlySoManyLogs(t *testing.T) {
	scan := func(ctx context.Context, blocks uint64) ([]*types.Log, error) {
		for number := range blocks {
			if _, err := (meteredLogs{busyChain{}}).GetLogs(ctx, common.Hash{}, number); err != nil {
				return nil, err
			}
		}
		return nil, nil
	}
	_, err := search(t.Context(), scan, 11)
	require.ErrorIs(t, err, errSearchTooLarge)
	_, err = search(t.Context(), scan, 10)
	require.NoError(t, err)
}
