// Package votingkey lets a validator vote while its consensus key is in a remote signer. A [Ring]
// holds the node's own voting keys, a [Keeper] gets them authorised and onto the chain, and
// every node has a [Book] of the others'. Package consensus has the rules.
package votingkey

import (
	"sync"
	"time"

	"github.com/cometbft/cometbft/crypto"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxLag is how many blocks a node may be behind an offer that it keeps.
const maxLag = 16

// Book holds the members' voting keys, and the new ones that they offer. It is safe for concurrent use.
type Book struct {
	chainID string
	// entered wakes the keeper.
	entered chan struct{}

	mu    sync.RWMutex
	epoch *consensus.Epoch
	// held and offers are by address. Only a member's first offer in an epoch counts, which bounds the flooding.
	held, offers map[string]*pb.VotingKey
}

// NewBook returns a book that knows no epoch yet.
func NewBook(chainID string) *Book { return &Book{chainID: chainID, entered: make(chan struct{}, 1)} }

// Enter moves to an epoch, and forgets the offers of the last.
func (b *Book) Enter(epoch *consensus.Epoch) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.isAt(epoch) {
		return
	}
	b.epoch, b.held, b.offers = epoch, map[string]*pb.VotingKey{}, map[string]*pb.VotingKey{}
	for seat, member := range epoch.Committee() {
		b.held[string(member.Address)] = epoch.VotingKey(seat)
	}
	select {
	case b.entered <- struct{}{}:
	default:
	}
}

// isAt tells epochs apart by more than their number, since a node may move to another origin.
func (b *Book) isAt(epoch *consensus.Epoch) bool {
	return b.epoch != nil && b.epoch.Number() == epoch.Number() && b.epoch.StartHeight() == epoch.StartHeight() && b.epoch.Version() == epoch.Version()
}

// Epoch returns the latest epoch, or nil.
func (b *Book) Epoch() *consensus.Epoch {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.epoch
}

// Take keeps an offer, and reports whether it is news. An error means that the sender is faulty.
func (b *Book) Take(offer *pb.VotingKeyOffer, executed int64, now time.Time) (fresh bool, err error) {
	epoch := b.Epoch()
	if epoch == nil || offer.GetEpoch() != epoch.Number() || !consensus.VotingKeyIsDue(offer.Key, executed+maxLag, now.UnixNano()) {
		return false, nil
	}
	committee := epoch.Committee()
	if offer.Seat < uint32(len(committee)) && b.Offered(epoch, committee[offer.Seat].Address) != nil {
		return false, nil
	}
	if err := epoch.CheckOffer(offer.Seat, offer.Key); err != nil {
		return false, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	address := string(committee[offer.Seat].Address)
	if fresh = b.isAt(epoch) && b.offers[address] == nil; fresh {
		b.offers[address] = offer.Key
	}
	return fresh, nil
}

// Offered returns the key that a member has offered in an epoch, or nil.
func (b *Book) Offered(epoch *consensus.Epoch, address []byte) *pb.VotingKey {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if !b.isAt(epoch) {
		return nil
	}
	return b.offers[string(address)]
}

// Offers returns those of the latest epoch.
func (b *Book) Offers() (offers []*pb.VotingKeyOffer) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for address, key := range b.offers {
		offers = append(offers, &pb.VotingKeyOffer{Epoch: b.epoch.Number(), Seat: uint32(b.epoch.Seat([]byte(address))), Key: key})
	}
	return offers
}

// HasOffers reports whether any member has made one in the latest epoch.
func (b *Book) HasOffers() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.offers) > 0
}

// Verify reports whether any voting key that the owner ever authorised has signed a message.
// Nodes agree on that whatever their epochs, so a failure is a fault.
func (b *Book) Verify(owner crypto.PubKey, msg, signature []byte) bool {
	d := consensus.Delegated(signature)
	if !consensus.VerifyDelegated(d, msg) {
		return false
	}
	b.mu.RLock()
	held := b.held[string(owner.Address())]
	b.mu.RUnlock()
	return consensus.SameVotingKey(held, d.Key) || consensus.Authorises(owner, b.chainID, d.Key)
}

// Retired reports whether a signature is by a voting key that has been replaced or has expired.
// That is no fault: its sender may be an epoch behind.
func (b *Book) Retired(validator, signature []byte) bool {
	key := consensus.Delegated(signature).GetKey()
	if key == nil {
		return false
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	held := b.held[string(validator)]
	if b.epoch == nil || consensus.SameVotingKey(held, key) {
		return false
	}
	outlasts := b.epoch.Opening().Time
	if held != nil && len(held.Key) == 0 {
		outlasts = held.Time
	}
	return key.Expiry <= outlasts || held != nil && consensus.CompareVotingKeys(key, held) <= 0
}
