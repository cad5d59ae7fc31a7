package gossip

import (
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// EvidencePool holds evidence until a block does.
type EvidencePool interface {
	AddEvidence(ledger chain.Ledger, ev *pb.Evidence) (fresh bool, err error)
	PendingEvidence() []*pb.Evidence
}

// Evidence floods the evidence of one consensus chain. It is safe for concurrent use.
type Evidence struct {
	Pool   EvidencePool
	Ledger chain.Ledger
	Sender Sender
}

// Take pools evidence, and floods it if it is new.
func (e Evidence) Take(ev *pb.Evidence) error {
	fresh, err := e.Pool.AddEvidence(e.Ledger, ev)
	if fresh {
		e.tell(ev)
	}
	return err
}

// Repeat sends what is pending again, since a peer may not have been ready for it.
func (e Evidence) Repeat() {
	for _, ev := range e.Pool.PendingEvidence() {
		e.tell(ev)
	}
}

func (e Evidence) tell(ev *pb.Evidence) {
	e.Sender.TellAll(&nodepb.Packet{Sum: &nodepb.Packet_Evidence{Evidence: ev}})
}
