package light

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// open starts a term without its group key, which only a listed certificate may bring.
func (c *Client) open(record *pb.EpochRecord) (*term, error) {
	epoch, err := consensus.NewEpoch(c.chain, &pb.EpochRecord{Opening: record.Opening})
	if err != nil {
		return nil, err
	}
	return newTerm(epoch), nil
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
	seed := abci.OriginSeed(doc.ChainID, params.String(), nil)
	return c.open(consensus.Origin(abci.Committee(set, params.MaxValidators), doc.InitialHeight-1, doc.GenesisTime.UnixNano(), seed))
}

func (c *Client) termOfEpoch(ctx context.Context, s *fetch.Server, number uint64, hash []byte) (*term, error) {
	record, err := fetchRecord(ctx, s, number)
	if err != nil {
		return nil, err
	}
	if theirs := consensus.HashHeader(record.Opening.Header); !bytes.Equal(theirs, hash) {
		return nil, fmt.Errorf("the server's epoch %d has the hash %X, but the trusted one has %X", number, theirs, hash)
	}
	return c.open(record)
}

// termOfBlock finds the epoch of a trusted block. The block shows who sits on the
// committee. Whatever they sign is bound to the epoch's opening block, so their
// proof of this very height shows that the server's record is the right one.
func (c *Client) termOfBlock(ctx context.Context, s *fetch.Server, height int64, hash []byte) (*term, error) {
	trusted, _, err := descend(ctx, s, height, hash, height)
	if err != nil {
		return nil, fmt.Errorf("the trusted block: %w", err)
	}
	if trusted.ChainID != c.chain.ID {
		return nil, fmt.Errorf("the trusted block is of chain %.60q, but the genesis file of %q", trusted.ChainID, c.chain.ID)
	}
	proofs, err := s.FinalityProof(ctx, height)
	if err != nil {
		return nil, fmt.Errorf("the trusted block must be one that LinSBFT made: %w", err)
	}
	proof, err := decodeProof(proofs.Proof)
	if err != nil {
		return nil, err
	}
	record, err := fetchRecord(ctx, s, proof.Header.Epoch)
	if err != nil {
		return nil, err
	}
	t, err := c.open(record)
	if err != nil {
		return nil, err
	}
	seated, err := c.findSeats(ctx, s, t, trusted)
	if err != nil {
		return nil, err
	}
	t.seen = seated.Time // the record's own time is not proven yet
	if err := c.takeKey(t, record); err != nil {
		return nil, err
	}
	if _, err := c.follow(t, proof); err != nil {
		return nil, fmt.Errorf("the proof of the trusted block: %w", err)
	}
	return t, carries(proof, height)
}

// findSeats returns a header, linked to the trusted one, whose validators seat the
// term's committee. In pipelined mode they may have changed since the epoch began.
func (c *Client) findSeats(ctx context.Context, s *fetch.Server, t *term, trusted *types.Header) (*types.Header, error) {
	start := t.StartHeight()
	if start < c.genesis.Doc.InitialHeight || start > trusted.Height || trusted.Height-start >= c.genesis.Params.EpochLength {
		return nil, fmt.Errorf("an epoch that starts at height %d cannot hold height %d", start, trusted.Height)
	}
	if seats, err := c.seats(ctx, s, t, trusted); seats || err != nil {
		return trusted, err
	}
	if c.pipelined() {
		first, _, err := descend(ctx, s, trusted.Height, trusted.Hash(), start)
		if err != nil {
			return nil, fmt.Errorf("the validators changed during epoch %d, so its first header is needed: %w", t.Number(), err)
		}
		if seats, err := c.seats(ctx, s, t, first); seats || err != nil {
			return first, err
		}
	}
	return nil, fmt.Errorf("the server's committee for epoch %d is not the chain's validators", t.Number())
}

// seats compares keys only: each seat has one vote, and powers move during an epoch.
func (c *Client) seats(ctx context.Context, s *fetch.Server, t *term, header *types.Header) (bool, error) {
	set, err := s.Validators(ctx, header)
	if err != nil {
		return false, err
	}
	return slices.Equal(sortedKeys(t.Committee()), sortedKeys(abci.Committee(set, c.genesis.Params.MaxValidators))), nil
}

func sortedKeys(committee []*pb.Member) []string {
	keys := make([]string, len(committee))
	for seat, m := range committee {
		keys[seat] = fmt.Sprintf("%q %x", m.KeyType, m.Key)
	}
	slices.Sort(keys)
	return keys
}
