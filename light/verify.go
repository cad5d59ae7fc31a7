package light

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// maxLinks bounds one walk down the chain of CometBFT headers.
	maxLinks = 100_000
	// maxConfirmationGap bounds how far above a block the confirmed height may lie.
	maxConfirmationGap = 256
)

// Block holds what has been proven about one height, and nothing else.
type Block struct {
	Height int64
	Time   time.Time
	// Txs are the block's transactions if Header is set. Otherwise they are only
	// known to be ordered: the application may have rejected them as a whole.
	Txs types.Txs
	// Header is the CometBFT header. Pipelined mode proves it only along with Executed.
	Header *types.Header
	// Executed says that the committee has confirmed the block's result, which it does a few blocks later.
	Executed bool
	// AppHash is the application's hash after the block, if Executed is set.
	AppHash []byte

	// Epoch and EpochHash name the epoch whose certificate was checked. They can serve as a later [Trust].
	Epoch     uint64
	EpochHash []byte
	// Threshold says that the certificate was one threshold signature, and not a list.
	Threshold bool
	// Version is that epoch's protocol version. ByStake says that its quorums count stake, and not seats.
	Version uint32
	ByStake bool
}

func vouchedBy(t *term, proof *pb.FinalityProof, height int64) *Block {
	return &Block{
		Height: height, Epoch: t.Number(), EpochHash: t.hash(), Threshold: len(proof.Certificate.ThresholdSignature) > 0,
		Version: t.Version(), ByStake: !t.Rules().BySeats,
	}
}

// Verify proves as much about a height as a server can show. A server may
// withhold the confirmation, so look at [Block.Executed].
func (c *Client) Verify(ctx context.Context, height int64) (*Block, error) {
	var unconfirmed *Block
	block, err := ask(c, height, func(s *fetch.Server) (*Block, error) {
		result, err := c.verify(ctx, s, height)
		if err == nil && !result.Executed {
			unconfirmed = result
			return nil, errUnconfirmed // the next server may have more
		}
		return result, err
	})
	if err != nil && unconfirmed != nil {
		return unconfirmed, nil
	}
	return block, err
}

// Header returns the CometBFT header of a height whose result is confirmed. It fetches no transactions.
func (c *Client) Header(ctx context.Context, height int64) (*types.Header, error) {
	return ask(c, height, func(s *fetch.Server) (*types.Header, error) {
		result, err := c.confirmed(ctx, s, height)
		if err != nil {
			return nil, err
		}
		return result.Header, nil
	})
}

var errUnconfirmed = errors.New("the committee has not confirmed the block's result yet")

func (c *Client) verify(ctx context.Context, s *fetch.Server, height int64) (*Block, error) {
	proofs, err := c.proofsFor(ctx, s, height)
	if err != nil {
		return nil, err
	}
	block, err := s.Block(ctx, height)
	if err != nil {
		return nil, err
	}
	if len(proofs.Execution) == 0 && height >= c.first.StartHeight() {
		return c.ordered(ctx, s, proofs, block)
	}
	result, err := c.executed(ctx, s, proofs, height)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(block.Header.Hash(), result.Header.Hash()) {
		return nil, fmt.Errorf("block %d has the hash %X, but the chain has %X", height, block.Header.Hash(), result.Header.Hash())
	}
	result.Txs = block.Txs
	return result, nil
}

// proofsFor reaches a height before the trusted epoch through that epoch's first block.
func (c *Client) proofsFor(ctx context.Context, s *fetch.Server, height int64) (*rpcresult.FinalityProof, error) {
	return s.FinalityProof(ctx, max(height, c.first.StartHeight()))
}

func (c *Client) confirmed(ctx context.Context, s *fetch.Server, height int64) (*Block, error) {
	proofs, err := c.proofsFor(ctx, s, height)
	if err != nil {
		return nil, err
	}
	return c.executed(ctx, s, proofs, height)
}

// executed proves a header and its result from a later block's confirmation.
func (c *Client) executed(ctx context.Context, s *fetch.Server, proofs *rpcresult.FinalityProof, height int64) (*Block, error) {
	if len(proofs.Execution) == 0 {
		return nil, fmt.Errorf("height %d: %w", height, errUnconfirmed)
	}
	proof, t, err := c.check(ctx, s, proofs.Execution)
	if err != nil {
		return nil, fmt.Errorf("the confirmation of height %d: %w", height, err)
	}
	execution := proof.Header.Execution
	if top := execution.GetHeight(); top < height || top-max(height, c.first.StartHeight()) > maxConfirmationGap {
		return nil, fmt.Errorf("the confirmation is for height %d, not %d", top, height)
	}
	header, above, err := descend(ctx, s, execution.Height, execution.BlockHash, height)
	if err != nil {
		return nil, err
	}
	result := vouchedBy(t, proof, height)
	result.Header, result.Time, result.Executed, result.AppHash = header, header.Time, true, execution.AppHash
	if above != nil {
		result.AppHash = above.AppHash
	}
	return result, nil
}

// ordered proves a block's payload from the consensus block that carries it.
func (c *Client) ordered(ctx context.Context, s *fetch.Server, proofs *rpcresult.FinalityProof, block *types.Block) (*Block, error) {
	proof, t, err := c.check(ctx, s, proofs.Proof)
	if err == nil {
		err = carries(proof, block.Height)
	}
	if err != nil {
		return nil, fmt.Errorf("the proof of height %d: %w", block.Height, err)
	}
	payload, err := c.payloadOf(block, proofs.Payload)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(payload.Hash, proof.Header.PayloadHash) {
		return nil, fmt.Errorf("block %d is not the payload that was made final", block.Height)
	}
	result := vouchedBy(t, proof, block.Height)
	result.Txs, result.Time = types.ToTxs(payload.Txs), time.Unix(0, proof.Header.Time).UTC()
	if !c.pipelined() {
		result.Header, result.Time = &block.Header, block.Time
	}
	return result, nil
}

// payloadOf returns a block's payload. kept is the server's copy of one that held
// evidence or was rejected, and the block must follow from it.
func (c *Client) payloadOf(block *types.Block, kept []byte) (*chain.Payload, error) {
	derived, err := chain.PayloadOf(block, !c.pipelined())
	if err != nil || len(kept) == 0 {
		return derived, err
	}
	payload, err := decodePayload(kept)
	if err != nil {
		return nil, err
	}
	emptied := c.pipelined() && len(block.Txs) == 0
	if !bytes.Equal(payload.Frame, derived.Frame) || !emptied && !slices.EqualFunc(payload.Txs, derived.Txs, bytes.Equal) {
		return nil, fmt.Errorf("block %d does not follow from the payload sent with it", block.Height)
	}
	return chain.NewPayload(payload, nil)
}

func carries(proof *pb.FinalityProof, height int64) error {
	if h := proof.Header; h.PayloadHeight != height || len(h.PayloadHash) == 0 {
		return fmt.Errorf("the proven block does not carry height %d", height)
	}
	return nil
}

// descend follows hashes from the block at top down to bottom. It returns that
// header and the one above it, which is nil if the two heights are equal.
func descend(ctx context.Context, s *fetch.Server, top int64, hash []byte, bottom int64) (header, above *types.Header, _ error) {
	if top-bottom > maxLinks {
		return nil, nil, fmt.Errorf("height %d is more than %d blocks below the nearest trusted one, %d", bottom, maxLinks, top)
	}
	for height := top; height >= bottom; {
		page, err := s.Headers(ctx, height, bottom)
		if err != nil {
			return nil, nil, err
		}
		for _, next := range page[:min(int64(len(page)), height-bottom+1)] {
			if next.Height != height {
				return nil, nil, fmt.Errorf("asked for header %d and got header %d", height, next.Height)
			}
			if got := next.Hash(); len(got) == 0 || !bytes.Equal(got, hash) {
				return nil, nil, fmt.Errorf("the server's header %d has the hash %X, not %X", height, got, hash)
			}
			header, above, hash, height = next, header, next.LastBlockID.Hash, height-1
		}
	}
	return header, above, nil
}
