package relayer

import (
	"context"
	"fmt"

	"github.com/cometbft/cometbft/types"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	ibcclient "github.com/cosmos/ibc-go/v10/modules/core/client"
)

// proof shows what a key of the IBC store holds, or that it holds nothing.
type proof struct {
	present bool
	merkle  []byte
	height  clienttypes.Height
	// header has the app hash that the proof leads to.
	header *types.SignedHeader
}

// prove proves a key in the state that the node has now.
func (c *Chain) prove(ctx context.Context, key []byte) (proof, error) {
	header, err := c.nextHeader(ctx)
	if err != nil {
		return proof{}, err
	}
	value, merkle, height, err := ibcclient.QueryTendermintProof(c.Queries.WithHeight(header.Height), key)
	if err != nil {
		return proof{}, fmt.Errorf("proving %q on %s: %w", key, c.Queries.ChainID, err)
	}
	return proof{present: len(value) > 0, merkle: merkle, height: height, header: header}, nil
}

// nextHeader waits for the header that has the hash of the present state.
func (c *Chain) nextHeader(ctx context.Context) (*types.SignedHeader, error) {
	app, err := c.rpc.ABCIInfo(ctx)
	if err != nil {
		return nil, err
	}
	height := app.Response.LastBlockHeight + 1
	err = c.await(ctx, fmt.Sprintf("height %d", height), func() error {
		status, err := c.rpc.Status(ctx)
		if err == nil && status.SyncInfo.LatestBlockHeight < height {
			return fmt.Errorf("the height is %d", status.SyncInfo.LatestBlockHeight)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return c.header(ctx, height)
}

func (c *Chain) header(ctx context.Context, height int64) (*types.SignedHeader, error) {
	result, err := c.rpc.Commit(ctx, &height)
	if err != nil {
		return nil, err
	}
	if err := result.ValidateBasic(c.Queries.ChainID); err != nil {
		return nil, fmt.Errorf("header %d of %s: %w", height, c.Queries.ChainID, err)
	}
	return &result.SignedHeader, nil
}

func (c *Chain) validators(ctx context.Context, height int64) (*types.ValidatorSet, error) {
	var all []*types.Validator
	for page := 1; ; page++ {
		result, err := c.rpc.Validators(ctx, &height, &page, nil)
		if err != nil {
			return nil, err
		}
		if all = append(all, result.Validators...); len(all) >= result.Total {
			return types.ValidatorSetFromExistingValidators(all)
		}
	}
}
