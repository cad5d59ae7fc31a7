package light

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// doubt holds the two origins of a compatible genesis file that is older than protocol
// version 2. Which the chain has depends on the program that started it.
type doubt struct {
	validators       *types.ValidatorSet
	bySeats, byStake *consensus.Epoch
}

func (c *Client) termOfGenesis() (*term, error) {
	doc, params := c.genesis.Doc, c.genesis.Params
	if len(doc.Validators) == 0 {
		return nil, errors.New("the genesis file names no validators; trust a block or an epoch instead")
	}
	validators := make([]*types.Validator, len(doc.Validators))
	for i, v := range doc.Validators {
		validators[i] = types.NewValidator(v.PubKey, v.Power)
	}
	set := &types.ValidatorSet{}
	if err := set.UpdateWithChangeSet(validators); err != nil {
		return nil, fmt.Errorf("the validators in the genesis file: %w", err)
	}
	begin := func(rules *pb.Rules) (*term, error) {
		committee := chain.CommitteeUnder(pb.Rules{Version: rules.GetVersion()}, c.pipelined(), set, params.MaxValidators)
		seed := origin.Seed(doc.ChainID, params.String(), nil)
		return c.open(consensus.OriginUnder(rules, committee, doc.InitialHeight-1, doc.GenesisTime.UnixNano(), seed))
	}
	if params.BeginsInVersion1() {
		return begin(nil)
	}
	t, err := begin(new(params.Rules()))
	if err != nil || params.Voting != "" || params.Certificates != "" {
		return t, err
	}
	earlier, err := begin(nil)
	if err != nil {
		return nil, err
	}
	c.doubt = &doubt{validators: set, bySeats: earlier.Epoch, byStake: t.Epoch}
	return t, nil
}

// chooseOrigin gives the first term the origin that a record names. The choice stands once a proof holds under it.
func (c *Client) chooseOrigin(ctx context.Context, s *fetch.Server, record *pb.EpochRecord) error {
	d := c.doubt
	c.first.Epoch = d.byStake
	if !bytes.Equal(consensus.HashHeader(record.Opening.Header), consensus.HashHeader(d.bySeats.Opening())) {
		return nil
	}
	// Many seats with little stake could make up a chain that counts seats, so stake must vouch for it.
	// A quorum of the smallest seats may do, or else those who announced the key, whose proof is checked next.
	if !c.vouch(lightestQuorum(d.bySeats), d.validators) && !c.vouch(signers(d.bySeats, record.Key), d.validators) {
		if err := c.checkFirstCommit(ctx, s); err != nil {
			return fmt.Errorf("the server says that the chain began in protocol version 1, but too little stake vouches for that; "+
				"trust an epoch or a later block instead of the genesis file: %w", err)
		}
	}
	c.first.Epoch = d.bySeats
	return nil
}

// checkFirstCommit checks that the genesis validators marked the first block as one of version 1.
func (c *Client) checkFirstCommit(ctx context.Context, s *fetch.Server) error {
	height := c.genesis.Doc.InitialHeight
	commit, err := s.Commit(ctx, height)
	if err != nil {
		return err
	}
	if commit.Round != origin.RoundOf(consensus.Version) {
		return fmt.Errorf("the first commit is of round %d", commit.Round)
	}
	if err := c.doubt.validators.VerifyCommit(c.chain.ID, commit.BlockID, height, commit); err != nil {
		return fmt.Errorf("the first commit: %.300q", err.Error())
	}
	return nil
}
