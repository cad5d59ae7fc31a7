package light

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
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

// termOfBlock finds the epoch of a trusted block. The block shows who the validators are
// and what they hold. Whatever a member signs is bound to the epoch's opening block, so
// one honest signature shows that the server's record is real, with its rules and powers.
// If later blocks are to be believed on the term's word, it must pass [Client.stillHeld] too.
func (c *Client) termOfBlock(ctx context.Context, s *fetch.Server, height int64, hash []byte, believed bool) (*term, error) {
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
	seated, set, err := c.findSeats(ctx, s, t, trusted, signers(t.Epoch, proof, record.Key))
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
	if believed && !c.stillHeld(t, set, proof) {
		return nil, fmt.Errorf("too little stake vouches that epoch %d, which counts seats, holds the trusted block; "+
			"trust an epoch, or a block after the upgrade", t.Number())
	}
	return t, carries(proof, height)
}

// stillHeld reports whether stake vouches that a real epoch had not ended before a proof's block. After
// the upgrade, many seats with little stake can still sign for the last epoch that counted seats.
func (c *Client) stillHeld(t *term, set *types.ValidatorSet, proof *pb.FinalityProof) bool {
	return !t.Rules().BySeats || c.genesis.Params.Rules().BySeats ||
		c.vouch(signers(t.Epoch, proof), set) || c.vouch(lightestQuorum(t.Epoch), set)
}

// findSeats returns a header, linked to the trusted one, and its validators, who bear out the term.
// They or their powers may have changed since the epoch began, and its first header serves then.
func (c *Client) findSeats(
	ctx context.Context, s *fetch.Server, t *term, trusted *types.Header, signed []*pb.Member,
) (*types.Header, *types.ValidatorSet, error) {
	start := t.StartHeight()
	if start < c.genesis.Doc.InitialHeight || start > trusted.Height || trusted.Height-start >= c.genesis.Params.EpochLength {
		return nil, nil, fmt.Errorf("an epoch that starts at height %d cannot hold height %d", start, trusted.Height)
	}
	set, err := s.Validators(ctx, trusted)
	if err != nil {
		return nil, nil, err
	}
	mismatch := c.bearsOut(set, t, signed)
	if !c.admits(t.Epoch, set) {
		return nil, nil, errors.Join(mismatch, fmt.Errorf("the server's epoch %d does not admit the trusted block's validators", t.Number()))
	}
	if mismatch == nil || start == trusted.Height {
		return trusted, set, mismatch
	}
	first, _, err := descend(ctx, s, trusted.Height, trusted.Hash(), start)
	if err == nil {
		set, err = s.Validators(ctx, first)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%w at height %d, so the epoch's first header is needed: %w", mismatch, trusted.Height, err)
	}
	return first, set, c.bearsOut(set, t, signed)
}

// bearsOut checks that validators seat a term's committee, and that those who signed under it include an honest one.
func (c *Client) bearsOut(set *types.ValidatorSet, t *term, signed []*pb.Member) error {
	params := c.genesis.Params
	if !slices.Equal(sortedKeys(t.Committee()), sortedKeys(chain.CommitteeUnder(t.Rules(), c.pipelined(), set, params.MaxValidators))) {
		return fmt.Errorf("the server's committee for epoch %d is not the chain's validators", t.Number())
	}
	// Only the genesis file can say that seats are enough. The record's rules and powers are the server's word.
	switch seats := params.Rules().BySeats; {
	case seats && !t.Rules().BySeats:
		return fmt.Errorf("the server's epoch %d counts stake, but the chain counts seats", t.Number())
	case !seats && !c.vouch(signed, set):
		return fmt.Errorf("too little stake vouches for the server's epoch %d", t.Number())
	}
	return nil
}

func sortedKeys(committee []*pb.Member) []string {
	keys := make([]string, len(committee))
	for seat, m := range committee {
		keys[seat] = keyOf(m)
	}
	slices.Sort(keys)
	return keys
}
