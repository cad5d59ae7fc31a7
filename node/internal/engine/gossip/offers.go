package gossip

import (
	"github.com/linsbft/linsbft/internal/votingkey"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Offers floods new voting keys, whose owners may have no other way to be heard. It is safe for concurrent use.
type Offers struct {
	Book   *votingkey.Book
	Sender Sender
}

// Take keeps an offer, and floods it if it is new.
func (o Offers) Take(offer *pb.VotingKeyOffer) error {
	fresh, err := o.Book.Take(offer)
	if fresh {
		o.Tell(offer)
	}
	return err
}

// Tell sends an offer to every peer.
func (o Offers) Tell(offer *pb.VotingKeyOffer) {
	o.Sender.TellAll(&nodepb.Packet{Sum: &nodepb.Packet_VotingKey{VotingKey: offer}})
}
