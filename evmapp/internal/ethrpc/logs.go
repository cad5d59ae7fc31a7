package ethrpc

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/eth/filters"
	"github.com/ethereum/go-ethereum/rpc"
)

// These limit a search by its work. go-ethereum's limit on the range of blocks
// would refuse every search that ends at "latest".
const (
	maxSearchTime = 10 * time.Second
	maxSearchLogs = 1_000_000
)

var errSearchTooLarge = fmt.Errorf("log search exceeds %s or %d logs read; narrow the block range", maxSearchTime, maxSearchLogs)

type logsReadKey struct{}

// filterAPI is go-ethereum's, with limits on searches.
type filterAPI struct{ *filters.FilterAPI }

// GetLogs searches by criteria.
func (api filterAPI) GetLogs(ctx context.Context, criteria filters.FilterCriteria) ([]*types.Log, error) {
	return search(ctx, api.FilterAPI.GetLogs, criteria)
}

// GetFilterLogs searches by the criteria of a filter.
func (api filterAPI) GetFilterLogs(ctx context.Context, id rpc.ID) ([]*types.Log, error) {
	return search(ctx, api.FilterAPI.GetFilterLogs, id)
}

func search[Q any](ctx context.Context, run func(context.Context, Q) ([]*types.Log, error), query Q) ([]*types.Log, error) {
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, logsReadKey{}, new(atomic.Int64)), maxSearchTime)
	defer cancel()
	logs, err := run(ctx, query)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, errSearchTooLarge
	}
	return logs, err
}

// meteredLogs counts the logs that a search reads.
type meteredLogs struct{ filters.Backend }

func (m meteredLogs) GetLogs(ctx context.Context, block common.Hash, number uint64) ([][]*types.Log, error) {
	logs, err := m.Backend.GetLogs(ctx, block, number)
	if read, ok := ctx.Value(logsReadKey{}).(*atomic.Int64); ok {
		for _, ofTx := range logs {
			if read.Add(int64(len(ofTx))) > maxSearchLogs {
				return nil, errSearchTooLarge
			}
		}
	}
	return logs, err
}
