package statesync

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	cmtstate "github.com/cometbft/cometbft/proto/tendermint/state"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	"github.com/linsbft/linsbft/light"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Start is what a node needs to carry on from a height.
type Start struct {
	State  sm.State
	Commit *types.Commit
	// Origin is where the node's consensus chain starts.
	Origin origin.Place
	// Epoch holds the height. It is nil for a block that CometBFT made: the
	// node then goes on as one that has just swapped engines.
	Epoch *pb.EpochRecord
}

// provider builds a Start from verified headers.
type provider struct {
	genesis *home.Genesis
	light   *light.Client
	servers []*fetch.Server
}

func (p *provider) startAt(ctx context.Context, height int64) (*Start, error) {
	// The state after a block shows in the next header, and its validator updates in the one after.
	var headers [3]*types.Header
	for i := len(headers) - 1; i >= 0; i-- {
		var err error
		if headers[i], err = p.light.Header(ctx, height+int64(i)); err != nil {
			return nil, err
		}
	}
	state, err := p.state(ctx, headers)
	if err != nil {
		return nil, err
	}
	start := &Start{State: state}
	if start.Commit, err = p.commit(ctx, state); err != nil {
		return nil, err
	}
	return start, p.place(ctx, start, func() (*light.Client, error) { return p.light, nil })
}

// place fills in a start's origin and epoch. It needs a verifier only for a block that LinSBFT made.
func (p *provider) place(ctx context.Context, start *Start, verifier func() (*light.Client, error)) (err error) {
	if start.Origin, err = p.origin(ctx); err != nil {
		return err
	}
	height := start.State.LastBlockHeight
	if height <= start.Origin.Height {
		start.Origin = origin.Place{Height: height, Version: consensus.LatestVersion} // until a commit marks the real one
		return nil
	}
	client, err := verifier()
	if err != nil {
		return err
	}
	epoch, err := client.EpochAt(ctx, height)
	if err != nil {
		return err
	}
	if before := epoch.StartHeight() - 1; start.Origin.Height > before || epoch.Number() == 1 && start.Origin.Height != before {
		return fmt.Errorf("the servers say that LinSBFT took over after height %d, but epoch %d starts at %d",
			start.Origin.Height, epoch.Number(), epoch.StartHeight())
	}
	if version := start.Origin.Version; version > epoch.Version() || epoch.Number() == 1 && version != epoch.Version() {
		return fmt.Errorf("the chain is said to begin in protocol version %d, but epoch %d has version %d", version, epoch.Number(), epoch.Version())
	}
	start.Epoch = epoch.Record()
	return nil
}

func (p *provider) state(ctx context.Context, headers [3]*types.Header) (sm.State, error) {
	var sets [3]*types.ValidatorSet
	for i, header := range headers {
		var err error
		if sets[i], err = p.validators(ctx, header); err != nil {
			return sm.State{}, err
		}
	}
	last, next := headers[0], headers[1]
	params, err := agreed(p.servers, "the consensus parameters",
		func(s *fetch.Server) (types.ConsensusParams, error) { return s.Params(ctx, next) },
		func(a, b types.ConsensusParams) bool { return new(a.ToProto()).Equal(new(b.ToProto())) })
	if err != nil {
		return sm.State{}, err
	}
	if err := params.ValidateBasic(); err != nil {
		return sm.State{}, fmt.Errorf("the servers' consensus parameters: %w", err)
	}
	return sm.State{
		Version: cmtstate.Version{Consensus: next.Version, Software: version.TMCoreSemVer},
		ChainID: p.genesis.Doc.ChainID, InitialHeight: p.genesis.Doc.InitialHeight,
		LastBlockHeight: last.Height, LastBlockID: next.LastBlockID, LastBlockTime: last.Time,
		LastValidators: sets[0], Validators: sets[1], NextValidators: sets[2], LastHeightValidatorsChanged: headers[2].Height,
		ConsensusParams: params, LastHeightConsensusParamsChanged: next.Height,
		LastResultsHash: next.LastResultsHash, AppHash: next.AppHash,
	}, nil
}

func (p *provider) validators(ctx context.Context, header *types.Header) (*types.ValidatorSet, error) {
	// No hash covers the proposer priorities, but LinSBFT never reads them.
	set, err := fetch.First(p.servers, func(s *fetch.Server) (*types.ValidatorSet, error) { return s.Validators(ctx, header) })
	if err != nil {
		return nil, err
	}
	// RPC does not give the set's proposer, and CometBFT's guess at it can be wrong.
	if _, proposer := set.GetByAddress(header.ProposerAddress); proposer != nil {
		set.Proposer = proposer
	}
	return set, nil
}

func (p *provider) commit(ctx context.Context, state sm.State) (*types.Commit, error) {
	if p.genesis.Params.Mode == home.Pipelined {
		absent := slices.Repeat([]types.CommitSig{types.NewCommitSigAbsent()}, state.LastValidators.Size())
		return &types.Commit{Height: state.LastBlockHeight, BlockID: state.LastBlockID, Signatures: absent}, nil
	}
	return fetch.First(p.servers, func(s *fetch.Server) (*types.Commit, error) {
		commit, err := s.Commit(ctx, state.LastBlockHeight)
		if err != nil {
			return nil, err
		}
		if err := state.LastValidators.VerifyCommit(state.ChainID, state.LastBlockID, state.LastBlockHeight, commit); err != nil {
			return nil, fmt.Errorf("the commit of block %d: %w", state.LastBlockHeight, err)
		}
		return commit, nil
	})
}

func (p *provider) origin(ctx context.Context) (origin.Place, error) {
	genesis := origin.Place{Height: p.genesis.Doc.InitialHeight - 1, Version: consensus.LatestVersion}
	if p.genesis.Params.BeginsInVersion1() {
		genesis.Version = consensus.Version
	}
	if p.genesis.Params.Mode == home.Pipelined {
		return genesis, nil
	}
	return agreed(p.servers, "the height at which LinSBFT took over, and in which version", func(s *fetch.Server) (origin.Place, error) {
		epoch, err := s.Epoch(ctx, 0)
		if err != nil {
			return origin.Place{}, err
		}
		at := origin.Place{Height: epoch.Origin, Version: cmp.Or(epoch.OriginVersion, consensus.Version)}
		if at.Height < genesis.Height {
			return at, fmt.Errorf("the origin %d lies before the chain's start", at.Height)
		}
		if at.Version > consensus.LatestVersion {
			return at, fmt.Errorf("the origin has protocol version %d; this build knows %d", at.Version, consensus.LatestVersion)
		}
		return at, nil
	}, func(a, b origin.Place) bool { return a == b })
}
