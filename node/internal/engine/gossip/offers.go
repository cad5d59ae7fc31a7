package gossip

import (
	"math/rand/v2"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// repeatTo is how many peers hear each offer again. One that lacked it floods it.
const repeatTo = 3

// Book holds an epoch's offers until its closing block does.
type Book interface {
	Enter(*consensus.Epoch)
	Take(offer *pb.VotingKeyOffer, executed int64, now time.Time) (fresh bool, err error)
	Offers() []*pb.VotingKeyOffer
}

// Offers floods new voting keys, whose owners may have no other way to be heard. It is safe for concurrent use.
type Offers struct {
	Book     Book
	Executed func() int64
	Peers    func() []peers.Peer
	Sender   Sender
}

func offerPacket(offer *pb.VotingKeyOffer) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_VotingKey{VotingKey: offer}}
}

// Take keeps an offer, and floods it if it is new.
func (o Offers) Take(offer *pb.VotingKeyOffer) error {
	fresh, err := o.Book.Take(offer, o.Executed(), time.Now())
	if fresh {
		o.Tell(offer)
	}
	return err
}

// Tell sends an offer to every peer.
func (o Offers) Tell(offer *pb.VotingKeyOffer) { o.Sender.TellAll(offerPacket(offer)) }

// Repeat sends the epoch's offers again, since a peer may not have been ready for them.
func (o Offers) Repeat() {
	all, offers := o.Peers(), o.Book.Offers()
	for _, i := range rand.Perm(len(all))[:min(len(all), repeatTo)] {
		for _, offer := range offers {
			o.Sender.Tell(all[i].ID, offerPacket(offer))
		}
	}
}
