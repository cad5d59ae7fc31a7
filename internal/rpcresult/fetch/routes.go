package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/rpcresult"
)

const (
	validatorsPerPage = 100

	// maxBlockAnswer holds the largest block or payload in base64, with its evidence or its proofs.
	maxBlockAnswer = 192 << 20
	// maxAnswer holds the largest commit or epoch.
	maxAnswer     = 48 << 20
	maxPageAnswer = 1 << 20
)

// Height returns the latest height that the server claims to have a proof of.
func (s *Server) Height(ctx context.Context) (int64, error) {
	latest, err := get[rpcresult.FinalityProof](ctx, s, maxBlockAnswer, "/finality_proof")
	if err != nil {
		return 0, err
	}
	return latest.Height, nil
}

// Epoch returns an epoch, or the current one for 0.
func (s *Server) Epoch(ctx context.Context, number uint64) (*rpcresult.Epoch, error) {
	route := "/epoch"
	if number > 0 {
		route = fmt.Sprintf("/epoch?number=%d", number)
	}
	return get[rpcresult.Epoch](ctx, s, maxAnswer, route)
}

// FinalityProof returns the proofs of a height.
func (s *Server) FinalityProof(ctx context.Context, height int64) (*rpcresult.FinalityProof, error) {
	return get[rpcresult.FinalityProof](ctx, s, maxBlockAnswer, fmt.Sprintf("/finality_proof?height=%d", height))
}

// Block returns a block of that height whose parts match its header.
func (s *Server) Block(ctx context.Context, height int64) (_ *types.Block, err error) {
	defer malformed(&err)
	block, err := getWith(ctx, s, maxBlockAnswer, fmt.Sprintf("/block?height=%d", height), decodeBlock)
	if err != nil {
		return nil, err
	}
	if err := block.ValidateBasic(); err != nil {
		return nil, fmt.Errorf("block %d: %.300q", height, err.Error())
	}
	if block.Height != height {
		return nil, fmt.Errorf("asked for block %d and got block %d", height, block.Height)
	}
	return block, nil
}

// Headers returns from 1 to 20 headers, which should run down from the height top and not pass bottom.
func (s *Server) Headers(ctx context.Context, top, bottom int64) ([]*types.Header, error) {
	result, err := get[results.ResultBlockchainInfo](ctx, s, maxAnswer, fmt.Sprintf("/blockchain?minHeight=%d&maxHeight=%d", bottom, top))
	if err != nil {
		return nil, fmt.Errorf("header %d, which may be pruned: %w", top, err)
	}
	var headers []*types.Header
	for _, meta := range result.BlockMetas[:min(len(result.BlockMetas), 20)] {
		if meta == nil {
			break
		}
		headers = append(headers, &meta.Header)
	}
	if len(headers) == 0 {
		return nil, fmt.Errorf("the server does not have header %d", top)
	}
	return headers, nil
}

// Validators returns the validator set that a header names. Its hash does not cover the proposer priorities.
func (s *Server) Validators(ctx context.Context, of *types.Header) (_ *types.ValidatorSet, err error) {
	defer malformed(&err)
	var all []*types.Validator
	for page := 1; ; page++ {
		route := fmt.Sprintf("/validators?height=%d&page=%d&per_page=%d", of.Height, page, validatorsPerPage)
		result, err := get[results.ResultValidators](ctx, s, maxPageAnswer, route)
		if err != nil {
			return nil, err
		}
		if all = append(all, result.Validators...); len(all) > types.MaxVotesCount {
			return nil, fmt.Errorf("height %d has more than %d validators", of.Height, types.MaxVotesCount)
		}
		if len(all) >= result.Total || len(result.Validators) < validatorsPerPage {
			break
		}
	}
	set, err := types.ValidatorSetFromExistingValidators(all)
	if err != nil {
		return nil, fmt.Errorf("the validators of height %d: %.300q", of.Height, err.Error())
	}
	if !bytes.Equal(set.Hash(), of.ValidatorsHash) {
		return nil, fmt.Errorf("the validators of height %d do not match its header", of.Height)
	}
	return set, nil
}

// Params returns the consensus parameters that a header names. Its hash covers only the block limits.
func (s *Server) Params(ctx context.Context, of *types.Header) (types.ConsensusParams, error) {
	result, err := get[results.ResultConsensusParams](ctx, s, maxPageAnswer, fmt.Sprintf("/consensus_params?height=%d", of.Height))
	if err != nil {
		return types.ConsensusParams{}, err
	}
	if !bytes.Equal(result.ConsensusParams.Hash(), of.ConsensusHash) {
		return types.ConsensusParams{}, fmt.Errorf("the consensus parameters of height %d do not match its header", of.Height)
	}
	return result.ConsensusParams, nil
}

// Commit returns the CometBFT commit of a height, with its signatures unchecked.
func (s *Server) Commit(ctx context.Context, height int64) (*types.Commit, error) {
	result, err := get[results.ResultCommit](ctx, s, maxAnswer, fmt.Sprintf("/commit?height=%d", height))
	if err != nil {
		return nil, err
	}
	if result.Commit == nil {
		return nil, errors.New("the answer holds no commit")
	}
	if err := result.Commit.ValidateBasic(); err != nil {
		return nil, fmt.Errorf("commit %d: %.300q", height, err.Error())
	}
	return result.Commit, nil
}
