package votingkey

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxKeys is far above the key in use and the one that is to replace it.
const maxKeys = 16

var errNoKey = errors.New("this node has no voting key in force")

// Ring holds a validator's voting keys. Only its [Keeper] changes it, and all may read it.
type Ring struct {
	path, chainID string
	owner         crypto.PubKey
	// others are the file's keys for other chains or validators. They are kept, as the signer may be the wrong one.
	others []*secret

	mu sync.RWMutex
	// keys is in the order of [consensus.CompareVotingKeys].
	keys []*secret
	// current signs for the network, and may be nil.
	current *signer
	// confirmed says that the keys may vote in a chain's first epoch: see [Keeper.confirm].
	confirmed bool
}

// signer is a key in the form that an epoch accepts.
type signer struct {
	private ed25519.PrivKey
	public  *pb.VotingKey
}

func (s *signer) Sign(msg []byte) ([]byte, error) {
	signature, err := s.private.Sign(msg)
	return consensus.Delegate(s.public, signature), err
}

// OpenRing reads a file of voting keys, which need not exist.
func OpenRing(path, chainID string, owner crypto.PubKey) (*Ring, error) {
	stored, err := readFile(path)
	if err != nil {
		return nil, err
	}
	r := &Ring{path: path, chainID: chainID, owner: owner}
	for i, s := range stored {
		switch {
		case s.ChainID != chainID || !bytes.Equal(s.Validator, owner.Address()):
			r.others = append(r.others, s)
		case s.authorised() && !consensus.Authorises(owner, chainID, s.Public):
			return nil, fmt.Errorf("%s: the authorisation of key %d is damaged", path, i)
		default:
			r.keys = append(r.keys, s)
		}
	}
	slices.SortStableFunc(r.keys, compare)
	return r, nil
}

func compare(a, b *secret) int { return consensus.CompareVotingKeys(a.Public, b.Public) }

// PubKey returns the consensus key that the voting keys stand for.
func (r *Ring) PubKey() crypto.PubKey { return r.owner }

// CanSign reports whether a key is in force.
func (r *Ring) CanSign() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.current != nil
}

// Sign signs with the key in force.
func (r *Ring) Sign(msg []byte) ([]byte, error) {
	r.mu.RLock()
	current := r.current
	r.mu.RUnlock()
	if current == nil {
		return nil, errNoKey
	}
	return current.Sign(msg)
}

// For implements [consensus.EpochSigner].
func (r *Ring) For(epoch *consensus.Epoch) consensus.Signer {
	if s := r.accepted(epoch); s != nil && (epoch.Number() > 1 || r.isConfirmed()) {
		return s
	}
	return nil
}

// accepted returns the key that signs for the owner in an epoch, or nil.
func (r *Ring) accepted(epoch *consensus.Epoch) *signer {
	seat := epoch.Seat(r.owner.Address())
	if seat < 0 {
		return nil
	}
	held := epoch.VotingKey(seat)
	for _, s := range r.list() {
		if bytes.Equal(s.Public.Key, held.Key) {
			return &signer{s.Private, held}
		}
		if s.authorised() && epoch.AcceptsVotingKey(seat, s.Public) {
			return &signer{s.Private, s.Public}
		}
	}
	return nil
}

func (r *Ring) list() []*secret {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.keys
}

func (r *Ring) isConfirmed() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.confirmed
}

func (r *Ring) setConfirmed(confirmed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.confirmed = confirmed
}

// use puts a key in force, or none, and reports whether that is a change.
func (r *Ring) use(s *signer) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.current
	r.current = s
	return (old == nil) != (s == nil) || s != nil && !consensus.SameVotingKey(old.public, s.public)
}

// draft returns the key for a place in the signer's order. A new one is on disk first: a signer
// authorises one key there, and gives a lost answer again only for the same.
func (r *Ring) draft(place *pb.VotingKey) (*secret, error) {
	keys := r.list()
	if i := slices.IndexFunc(keys, func(s *secret) bool { return consensus.CompareVotingKeys(s.Public, place) == 0 }); i >= 0 {
		return keys[i], nil
	}
	private, public := ed25519.GenPrivKey(), *place
	public.Key = private.PubKey().Bytes()
	s := &secret{ChainID: r.chainID, Validator: r.owner.Address(), Private: private, Public: &public}
	// An offer that was never answered is of no more use, but a slot may be tried again.
	return s, r.change(s, func(old *secret) bool { return !old.authorised() && old.Public.Round != consensus.SlotRound })
}

// eraseBefore erases the keys that one has replaced.
func (r *Ring) eraseBefore(key *pb.VotingKey) error {
	older := func(s *secret) bool { return consensus.CompareVotingKeys(s.Public, key) < 0 }
	if !slices.ContainsFunc(r.list(), older) {
		return nil
	}
	return r.change(nil, older)
}

// change adds a key, unless that is nil, in place of those that drop names and of its own draft.
func (r *Ring) change(add *secret, drop func(*secret) bool) error {
	keys := slices.DeleteFunc(slices.Clone(r.list()), func(s *secret) bool { return drop(s) || add != nil && compare(s, add) == 0 })
	if len(keys) >= maxKeys {
		oldest := slices.IndexFunc(keys, func(s *secret) bool { return r.current == nil || !bytes.Equal(s.Public.Key, r.current.public.Key) })
		keys = slices.Delete(keys, oldest, oldest+1)
	}
	if add != nil {
		keys = append(keys, add)
	}
	slices.SortStableFunc(keys, compare)
	if err := writeFile(r.path, slices.Concat(r.others, keys)); err != nil {
		return fmt.Errorf("storing the voting keys: %w", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = keys
	return nil
}
