package driver

import (
	"time"

	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Progress returns the latest progress, or nil before the handshake.
func (d *Driver) Progress() *Progress { return d.executor.Progress() }

// Pace returns the least time between payloads.
func (d *Driver) Pace() time.Duration { return schedule.Pace(d.cfg.Consensus) }

// PendingEvidence returns the evidence that no block holds yet, oldest first.
func (d *Driver) PendingEvidence() []*pb.Evidence { return d.charges.Pending(d.Progress()) }

// OriginRecord returns the first epoch of the consensus chain that starts at the
// current origin. params must be the same text on every node.
func (d *Driver) OriginRecord(params string) (*pb.EpochRecord, error) {
	c := d.cfg
	source := origin.Source{
		States: c.States, Blocks: c.Blocks, GenesisTime: c.Genesis.GenesisTime,
		MaxValidators: c.MaxValidators, Pipelined: c.Pipelined, Rules: c.Rules,
	}
	return source.Record(d.Progress(), params)
}

// Base returns the lowest stored height.
func (d *Driver) Base() int64 { return d.archive.Base(d.Progress()) }

// Commit returns a stored block's encoded commit, or nil. Pipelined mode has none.
func (d *Driver) Commit(height int64) ([]byte, error) { return d.archive.EncodedCommit(height) }

// Export returns a stored block with its commit, or nil.
func (d *Driver) Export(height int64) (*nodepb.CommittedBlock, error) {
	return d.archive.Export(height)
}

// StoredPayload returns the payload of a stored block as [chain.PayloadOf] gives it, or nil.
func (d *Driver) StoredPayload(height int64) (*Payload, error) { return d.archive.Payload(height) }
