// Package chain holds the values that the driver's parts and the engine hand to each
// other: payloads, blocks, branches, progress and committees. It does no I/O.
package chain

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Ledger gives the final consensus chain.
type Ledger interface {
	Height() uint64
	Header(height uint64) (*pb.Header, error)
	// Epoch returns nil if the epoch has not begun.
	Epoch(number uint64) (*consensus.Epoch, error)
	// KeepPayload durably stores a payload that [PayloadOf] could not give back.
	KeepPayload(height int64, encoded []byte) error
}

// Branch is what a new block builds on.
type Branch struct {
	consensus.Status
	// InFlight holds the payloads up to the tip that were not executed when the
	// branch was taken. Complete says that none of those is missing.
	InFlight []*Payload
	Complete bool
	Ledger   Ledger
}

// Final is a final consensus block, ready to execute.
type Final struct {
	Proof *pb.FinalityProof
	// Epoch is the epoch that the block belongs to.
	Epoch *consensus.Epoch
	// Payload is nil in a carrier, and may be for a height that is already executed.
	Payload *Payload
	// Commit is a CometBFT commit that a peer sent along. It is not verified yet.
	Commit []byte
	// Late says that later payloads are final already, so the commit exists.
	Late   bool
	Ledger Ledger
}

// ErrRejected marks a judgement against a block. Any other error from Judge is fatal.
var ErrRejected = errors.New("block rejected")

// Rejected makes a cause, if there is one, a judgement against a block.
func Rejected(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrRejected, cause)
}

// InFlightKeys returns the keys of the transactions in flight on a branch.
func InFlightKeys(b *Branch) map[types.TxKey]struct{} {
	count := 0
	for _, p := range b.InFlight {
		count += len(p.Txs)
	}
	keys := make(map[types.TxKey]struct{}, count)
	for _, p := range b.InFlight {
		for _, key := range p.Keys() {
			keys[key] = struct{}{}
		}
	}
	return keys
}
