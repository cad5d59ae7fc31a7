package driver

import (
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/commits"
	"github.com/linsbft/linsbft/internal/driver/swap"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// These are the values in the driver's methods.
type (
	// Payload is the content of one ABCI block.
	Payload = chain.Payload
	// Progress is the state after the latest executed block.
	Progress = chain.Progress
	// Branch is what a new block builds on.
	Branch = chain.Branch
	// FinalBlock is a final consensus block, ready to execute.
	FinalBlock = chain.Final
	// Ledger gives the final consensus chain.
	Ledger = chain.Ledger
	// Courier carries compatible mode's precommits and commits.
	Courier = commits.Courier
	// Committed is a CometBFT block whose commit has been verified.
	Committed = swap.Committed
)

// ErrRejected marks a judgement against a block. Any other error from Judge is fatal.
var ErrRejected = chain.ErrRejected

// NewPayload hashes a payload. keys are its transactions' keys, or nil if they are not at hand.
func NewPayload(content *pb.Payload, keys []types.TxKey) (*Payload, error) {
	return chain.NewPayload(content, keys)
}
