package light

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// cachedEpochs bounds the epochs kept beside the first and the last.
const cachedEpochs = 64

// term is an epoch whose committee the client believes.
type term struct {
	*consensus.Epoch
	// seen is the latest time at which the committee is known to have been in office.
	seen time.Time
	// closing is the block that ended the epoch, once the client has followed it.
	closing *pb.Header
}

func newTerm(epoch *consensus.Epoch) *term {
	return &term{Epoch: epoch, seen: time.Unix(0, epoch.Opening().Time)}
}

func (t *term) hash() []byte { return consensus.HashHeader(t.Opening()) }

// follow checks a proof by the term's committee, and returns the epoch that holds after it.
func (c *Client) follow(t *term, proof *pb.FinalityProof) (*consensus.Epoch, error) {
	if c.period > 0 && time.Since(t.seen) > c.period {
		return nil, fmt.Errorf("the committee of epoch %d was last known to be in office at %s, which is outside the trust period of %s; "+
			"trust a later block", t.Number(), t.seen.UTC().Format(time.RFC3339), c.period)
	}
	after, err := t.Follow(proof)
	if err != nil {
		return nil, err
	}
	c.doubt = nil
	// Only a corrupt committee signs these, but it must not outlast its term by hiding the hand-over.
	header := proof.Header
	if header.PayloadHeight-t.Opening().PayloadHeight > c.genesis.Params.EpochLength ||
		t.closing != nil && (header.Height > t.closing.Height || header.PayloadHeight > t.closing.PayloadHeight) {
		return nil, fmt.Errorf("the committee of epoch %d signed height %d, which is past the epoch's end", t.Number(), header.PayloadHeight)
	}
	if at := time.Unix(0, header.Time); at.After(t.seen) {
		t.seen = at
	}
	return after, nil
}

func fetchRecord(ctx context.Context, s *fetch.Server, number uint64) (*pb.EpochRecord, error) {
	if number == 0 {
		return nil, errors.New("there is no epoch 0")
	}
	result, err := s.Epoch(ctx, number)
	if err != nil {
		return nil, err
	}
	record, err := decodeRecord(result.Record)
	if err == nil && record.Opening.Header.Epoch != number-1 {
		return nil, fmt.Errorf("asked for epoch %d and got epoch %d", number, record.Opening.Header.Epoch+1)
	}
	return record, err
}

// takeKey adopts the group key that a record announces. A server that hides
// the key only makes its own threshold certificates fail.
func (c *Client) takeKey(t *term, record *pb.EpochRecord) error {
	if theirs := consensus.HashHeader(record.Opening.Header); !bytes.Equal(theirs, t.hash()) {
		hint := ""
		if t.Number() == 1 {
			hint = "; if InitChain changed the validators or the chain began under CometBFT, trust a block or an epoch instead of the genesis file"
		}
		return fmt.Errorf("the server's epoch %d has the hash %X, but the trusted one has %X%s", t.Number(), theirs, t.hash(), hint)
	}
	if record.Key == nil {
		return nil
	}
	keyed, err := c.follow(t, record.Key)
	if err == nil && (keyed.Number() != t.Number() || keyed.GroupKey() == nil) {
		err = errors.New("the block announces none")
	}
	if err != nil {
		return fmt.Errorf("the group key of epoch %d: %w", t.Number(), err)
	}
	t.Epoch = keyed
	return nil
}

// findKey asks again for a key that the term lacks, since its DKG may have ended.
func (c *Client) findKey(ctx context.Context, s *fetch.Server, t *term) error {
	// The first record is always read, since comparing it explains a genesis file that does not fit.
	if t.GroupKey() != nil || t.Rules().ListedOnly && t.Number() > 1 {
		return nil
	}
	record, err := fetchRecord(ctx, s, t.Number())
	if err == nil && c.doubt != nil {
		err = c.chooseOrigin(ctx, s, record)
	}
	if err != nil {
		return err
	}
	return c.takeKey(t, record)
}

// handOver returns the term after t.
func (c *Client) handOver(ctx context.Context, s *fetch.Server, t *term) (*term, error) {
	record, err := fetchRecord(ctx, s, t.Number()+1)
	if err != nil {
		return nil, err
	}
	if err := c.findKey(ctx, s, t); err != nil {
		return nil, err
	}
	epoch, err := c.follow(t, record.Opening)
	if err == nil && epoch.Number() == t.Number() {
		err = errors.New("the block names no next committee")
	}
	if err != nil {
		return nil, fmt.Errorf("the hand-over from epoch %d: %w", t.Number(), err)
	}
	t.closing = epoch.Opening()
	next := newTerm(epoch)
	return next, c.takeKey(next, record)
}

// term follows the hand-overs to an epoch from the nearest one that is known.
func (c *Client) term(ctx context.Context, s *fetch.Server, number uint64) (*term, error) {
	if number < c.first.Number() {
		return nil, fmt.Errorf("the proof is of epoch %d, before the trusted epoch %d", number, c.first.Number())
	}
	t := c.first
	for _, known := range append(c.cache.Values(), c.last) {
		if known.Number() > t.Number() && known.Number() <= number {
			t = known
		}
	}
	for t.Number() < number {
		var err error
		if t, err = c.handOver(ctx, s, t); err != nil {
			return nil, err
		}
		c.cache.Add(t.Number(), t)
		if t.Number() > c.last.Number() {
			c.last = t
		}
	}
	c.cache.Add(t.Number(), t)
	return t, nil
}

// check verifies an encoded proof under the committee of its epoch.
func (c *Client) check(ctx context.Context, s *fetch.Server, encoded []byte) (*pb.FinalityProof, *term, error) {
	proof, err := decodeProof(encoded)
	if err != nil {
		return nil, nil, err
	}
	t, err := c.term(ctx, s, proof.Header.Epoch)
	if err != nil {
		return nil, nil, err
	}
	if err := c.findKey(ctx, s, t); err != nil {
		return nil, nil, err
	}
	_, err = c.follow(t, proof)
	return proof, t, err
}

// EpochAt returns the epoch that a height belongs to.
func (c *Client) EpochAt(ctx context.Context, height int64) (*consensus.Epoch, error) {
	return ask(c, height, func(s *fetch.Server) (*consensus.Epoch, error) {
		if height < c.first.StartHeight() {
			found, err := c.confirmed(ctx, s, height)
			if err != nil {
				return nil, err
			}
			t, err := c.termOfBlock(ctx, s, height, found.Header.Hash(), false)
			if err != nil {
				return nil, err
			}
			return t.Epoch, nil
		}
		proofs, err := s.FinalityProof(ctx, height)
		if err != nil {
			return nil, err
		}
		proof, t, err := c.check(ctx, s, proofs.Proof)
		if err != nil {
			return nil, err
		}
		return t.Epoch, carries(proof, height)
	})
}
