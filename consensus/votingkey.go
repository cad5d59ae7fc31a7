package consensus

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// SlotRound is the CometBFT round in which a member authorises its first voting key, and the
// least for any other. It lies above the round of every precommit.
const SlotRound int32 = 3 << 29

// MaxVotingKeyLife bounds how far past a closing block the expiry of a new voting key may lie.
const MaxVotingKeyLife = 60 * 24 * time.Hour

// No block's hash is of bytes that start so: a Merkle root's start with 0 or 1.
const votingKeyDomain = "linsbft/2/voting-key\x00"

// EpochSigner is a [Signer] whose key depends on the epoch, as a voting key does.
type EpochSigner interface {
	Signer
	// For returns nil if it has no key that the epoch accepts. The machine then only follows.
	For(*Epoch) Signer
}

// Authorisation returns the CometBFT proposal that a consensus key signs to authorise a voting key.
func Authorisation(chainID string, k *pb.VotingKey) *cmtproto.Proposal {
	named := binary.BigEndian.AppendUint32([]byte(votingKeyDomain), uint32(len(chainID)))
	hash := sha256.Sum256(binary.BigEndian.AppendUint64(slices.Concat(named, []byte(chainID), k.Key), uint64(k.Expiry)))
	return &cmtproto.Proposal{
		Type: cmtproto.ProposalType, Height: k.Height, Round: k.Round, PolRound: -1, Timestamp: time.Unix(0, k.Time).UTC(),
		BlockID: cmtproto.BlockID{Hash: hash[:], PartSetHeader: cmtproto.PartSetHeader{Total: 1, Hash: hash[:]}},
	}
}

// Authorises reports whether a consensus key has authorised a voting key, current or not.
func Authorises(owner Verifier, chainID string, k *pb.VotingKey) bool {
	return len(k.GetKey()) == ed25519.PubKeySize && k.Height >= 0 && k.Round >= SlotRound &&
		owner.VerifySignature(types.ProposalSignBytes(chainID, Authorisation(chainID, k)), k.Signature)
}

// Delegate turns a voting key's signature into one that stands for its owner's.
func Delegate(k *pb.VotingKey, signature []byte) []byte {
	return encode(&pb.DelegatedSignature{Key: k, Signature: signature})
}

// VerifyDelegated reports whether a voting key has signed a message. It does not say whose key that is.
func VerifyDelegated(d *pb.DelegatedSignature, msg []byte) bool {
	return len(d.GetKey().GetKey()) == ed25519.PubKeySize && ed25519.PubKey(d.Key.Key).VerifySignature(msg, d.Signature)
}

// Delegated undoes [Delegate], or returns nil. It takes one encoding only, so that nobody can pad another's signature.
func Delegated(signature []byte) *pb.DelegatedSignature {
	var delegated pb.DelegatedSignature
	// The two lengths together keep a consensus key's own 64 bytes from passing for this.
	if len(signature) > maxSignatureBytes || delegated.Unmarshal(signature) != nil || len(delegated.Signature) != ed25519.SignatureSize ||
		len(delegated.Key.GetKey()) != ed25519.PubKeySize || !bytes.Equal(encode(&delegated), signature) {
		return nil
	}
	return &delegated
}

// CompareVotingKeys orders a validator's voting keys as its signer signed them. A slot comes just before its key.
func CompareVotingKeys(a, b *pb.VotingKey) int {
	return cmp.Or(cmp.Compare(a.Height, b.Height), cmp.Compare(a.Round, b.Round))
}

// SameVotingKey reports whether two keys are equal in every field, or both nil.
func SameVotingKey(a, b *pb.VotingKey) bool {
	return a == b || a != nil && b != nil && CompareVotingKeys(a, b) == 0 && a.Expiry == b.Expiry && a.Time == b.Time &&
		bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Signature, b.Signature)
}

// VotingKey returns the voting key that the chain holds for a seat. Until it holds one, that is a
// slot: a height, at which a signer signs one proposal in [SlotRound] and so admits one key,
// and a time that this key must outlast.
func (e *Epoch) VotingKey(seat int) *pb.VotingKey {
	if held := e.Committee()[seat].VotingKey; held != nil {
		return held
	}
	return &pb.VotingKey{Height: e.Opening().PayloadHeight, Time: e.Opening().Time}
}

// AcceptsVotingKey reports whether a key signs for a seat in this epoch. One does at most, unless the signer is faulty.
func (e *Epoch) AcceptsVotingKey(seat int, k *pb.VotingKey) bool {
	switch held := e.VotingKey(seat); {
	case k == nil || e.Version() == Version:
		return false
	case len(held.Key) > 0:
		return SameVotingKey(held, k)
	default:
		return k.Height == held.Height && k.Round == SlotRound && k.Expiry > held.Time && Authorises(e.keys[seat], e.chain.ID, k)
	}
}

// CheckOffer says why the epoch's closing block may not put a seat's voting key on the chain.
func (e *Epoch) CheckOffer(seat uint32, k *pb.VotingKey) error {
	if seat >= uint32(len(e.keys)) {
		return fmt.Errorf("seat %d is outside the committee of %d", seat, len(e.keys))
	}
	switch held := e.VotingKey(int(seat)); {
	case k == nil || e.Version() == Version:
		return errors.New("the voting key is missing, or the epoch has none")
	case len(held.Key) == 0 && e.AcceptsVotingKey(int(seat), k):
		return nil
	// Anyone has the keys of earlier epochs, and could otherwise bring one back.
	case k.Height < e.Opening().PayloadHeight || CompareVotingKeys(k, held) <= 0 || k.Expiry <= e.Opening().Time:
		return fmt.Errorf("the voting key of seat %d is not a new one", seat)
	case !Authorises(e.keys[seat], e.chain.ID, k):
		return fmt.Errorf("seat %d has not authorised the voting key", seat)
	}
	return nil
}

// VotingKeyIsDue reports whether a block of that ABCI height and time, or a later one, may put a key on the chain.
// A key from the far future could be neither replaced nor outlived.
func VotingKeyIsDue(k *pb.VotingKey, height, unixNano int64) bool {
	return k.GetHeight() <= height && k.GetExpiry()-int64(MaxVotingKeyLife) <= unixNano
}

// nextVotingKey returns what a closing block says of a member: the key that it comes with if
// that is a good offer, and else what the chain holds. A newcomer or a lapsed key gets a new slot.
func (e *Epoch) nextVotingKey(member *pb.Member, closing *pb.Header) *pb.VotingKey {
	seat, named := e.Seat(member.Address), member.VotingKey
	if seat < 0 || e.Version() == Version {
		return nil
	}
	switch held := e.VotingKey(seat); {
	case len(named.GetKey()) > 0 && VotingKeyIsDue(named, closing.PayloadHeight, closing.Time) && e.CheckOffer(uint32(seat), named) == nil:
		return named
	case len(held.Key) == 0:
		return &pb.VotingKey{Height: held.Height, Time: e.Opening().Time}
	// A signer may be past the new slot. After a long outage all keys have expired, and they must last until they are renewed.
	case e.lapsed(seat) && e.OpeningQuorum().Met(func(other int) bool { return !e.lapsed(other) }):
		return nil
	default:
		return held
	}
}

// lapsed reports whether a member has had the whole epoch to replace an expired key.
func (e *Epoch) lapsed(seat int) bool {
	held := e.Committee()[seat].VotingKey
	return len(held.GetKey()) > 0 && held.Expiry <= e.Opening().Time
}

// signerFor returns what signs in an epoch, or nil.
func signerFor(signer Signer, e *Epoch) Signer {
	if changing, ok := signer.(EpochSigner); ok {
		return changing.For(e)
	}
	return signer
}
