package consensus

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	keyedChain    = "stage"
	openingHeight = 50
	openingTime   = 1000
)

type testVotingKey struct {
	private ed25519.PrivKey
	public  *pb.VotingKey
}

func (k testVotingKey) sign(t *testing.T, msg []byte) []byte {
	signature, err := k.private.Sign(msg)
	require.NoError(t, err)
	return Delegate(k.public, signature)
}

func authorised(by int, chainID string, height int64, round int32, expiry int64) testVotingKey {
	private := ed25519.GenPrivKey()
	k := &pb.VotingKey{Key: private.PubKey().Bytes(), Expiry: expiry, Height: height, Round: round, Time: 1}
	k.Signature = memberKey(by).sign(types.ProposalSignBytes(chainID, Authorisation(chainID, k)))
	return testVotingKey{private, k}
}

func goodKey(height int64, round int32) testVotingKey {
	return authorised(0, keyedChain, height, round, 2*openingTime)
}

// epochHolding returns an epoch of two members, which holds the given voting key or slot for the first.
func epochHolding(t *testing.T, rules *pb.Rules, held *pb.VotingKey) *Epoch {
	members := []*pb.Member{
		{Address: []byte{0}, Key: memberKey(0), Power: 1, VotingKey: held}, {Address: []byte{1}, Key: memberKey(1), Power: 1},
	}
	e, err := NewEpoch(Chain{ID: keyedChain, FaultModel: Static, Scheme: &meter{}}, OriginUnder(rules, members, openingHeight, openingTime, nil))
	require.NoError(t, err)
	return e
}

func TestOneVotingKeySignsForASeat(t *testing.T) {
	inSlot, early, pinned := goodKey(openingHeight, SlotRound), goodKey(7, SlotRound), goodKey(20, SlotRound+1)
	keys := map[string]testVotingKey{
		"in the slot": inSlot, "in an earlier slot": early, "pinned": pinned,
		"later":              goodKey(openingHeight+1, SlotRound),
		"in a later round":   goodKey(openingHeight, SlotRound+1),
		"in a real round":    goodKey(openingHeight, 0),
		"expired":            authorised(0, keyedChain, openingHeight, SlotRound, openingTime),
		"of another chain":   authorised(0, "other", openingHeight, SlotRound, 2*openingTime),
		"of another member":  authorised(1, keyedChain, openingHeight, SlotRound, 2*openingTime),
		"with a stolen name": {ed25519.GenPrivKey(), inSlot.public},
	}
	for want, e := range map[string]*Epoch{
		"in the slot":        epochHolding(t, byStake, nil),
		"in an earlier slot": epochHolding(t, byStake, &pb.VotingKey{Height: 7}),
		"pinned":             epochHolding(t, byStake, pinned.public),
		"none in version 1":  epochHolding(t, nil, nil),
	} {
		msg := e.VoteBytes(1, 0, nil)
		for name, key := range keys {
			require.Equal(t, name == want, e.checkSignature(0, msg, key.sign(t, msg)) == nil, "the key %s, where the epoch wants: %s", name, want)
		}
		require.NoError(t, e.checkSignature(0, msg, memberKey(0).sign(msg)), "the consensus key always signs")
	}
}

func TestADelegatedSignatureHasOneEncoding(t *testing.T) {
	e, key := epochHolding(t, byStake, nil), goodKey(openingHeight, SlotRound)
	msg := e.VoteBytes(1, 0, nil)
	good := key.sign(t, msg)
	require.NoError(t, e.checkSignature(0, msg, good))
	require.Error(t, e.checkSignature(0, msg, slices.Concat(good, good)))
	require.Error(t, e.checkSignature(0, msg, append(slices.Clone(good), 3<<3, 0)))
	for i := range good {
		changed := slices.Clone(good)
		changed[i] ^= 1
		require.Error(t, e.checkSignature(0, msg, changed), "byte %d", i)
		require.Error(t, e.checkSignature(0, msg, good[:i]), "%d bytes", i)
	}
}

func TestAVotingKeysDoubleVoteIsEvidence(t *testing.T) {
	held, replaced := goodKey(20, SlotRound+1), goodKey(7, SlotRound)
	e := epochHolding(t, byStake, held.public)
	hashes := [][]byte{crypto.Keccak([]byte("a")), crypto.Keccak([]byte("b"))}
	slices.SortFunc(hashes, bytes.Compare)
	evidence := func(first, second testVotingKey) *pb.Evidence {
		return &pb.Evidence{
			Kind: pb.FaultKind_FAULT_KIND_DOUBLE_VOTE, Epoch: 1, Height: 1,
			FirstHash: hashes[0], FirstSignature: first.sign(t, e.VoteBytes(1, 0, hashes[0])),
			SecondHash: hashes[1], SecondSignature: second.sign(t, e.VoteBytes(1, 0, hashes[1])),
		}
	}
	require.NoError(t, e.VerifyEvidence(evidence(held, held)))
	require.Error(t, e.VerifyEvidence(evidence(held, replaced)))
	require.Error(t, e.VerifyEvidence(evidence(replaced, replaced)))
}

func TestWhatAClosingBlockSaysOfAVotingKey(t *testing.T) {
	slot, inSlot, pinned := &pb.VotingKey{Height: 7, Time: openingTime}, goodKey(7, SlotRound).public, goodKey(20, SlotRound+1).public
	fresh := goodKey(openingHeight+1, SlotRound+1).public
	expired := authorised(0, keyedChain, 20, SlotRound, openingTime).public
	closing := &pb.Header{PayloadHeight: openingHeight + 100, Time: 3 * openingTime}
	for name, c := range map[string]struct{ held, named, want *pb.VotingKey }{
		"a new slot is kept":                       {want: &pb.VotingKey{Height: openingHeight, Time: openingTime}},
		"a slot cannot be moved":                   {held: slot, named: &pb.VotingKey{Height: 8}, want: slot},
		"a slot's key is pinned":                   {held: slot, named: inSlot, want: inSlot},
		"a slot is given up":                       {held: slot, named: fresh, want: fresh},
		"a key cannot be left out":                 {held: pinned, want: pinned},
		"a key is replaced":                        {held: pinned, named: fresh, want: fresh},
		"an older key stays replaced":              {held: pinned, named: inSlot, want: pinned},
		"an old offer is no good":                  {held: slot, named: pinned, want: slot},
		"another's key is no good":                 {held: pinned, named: authorised(1, keyedChain, 60, SlotRound, 2*openingTime).public, want: pinned},
		"a future height is no good":               {held: pinned, named: goodKey(closing.PayloadHeight+1, SlotRound).public, want: pinned},
		"an endless key is no good":                {held: pinned, named: authorised(0, keyedChain, 60, SlotRound, math.MaxInt64).public, want: pinned},
		"a key that a quorum needs does not lapse": {held: expired, want: expired},
	} {
		got := epochHolding(t, byStake, c.held).nextVotingKey(&pb.Member{Address: []byte{0}, VotingKey: c.named}, closing)
		require.Equal(t, c.want, got, name)
	}
	require.Nil(t, epochHolding(t, byStake, nil).nextVotingKey(&pb.Member{Address: []byte{9}, VotingKey: fresh}, closing), "a newcomer")
	require.Nil(t, epochHolding(t, nil, nil).nextVotingKey(&pb.Member{Address: []byte{0}, VotingKey: fresh}, closing), "version 1")

	for held, want := range map[*pb.VotingKey]*pb.VotingKey{expired: nil, pinned: pinned} {
		record := epochHolding(t, byStake, held).Record()
		record.Opening.Header.NextCommittee[1].Power = 3
		e, err := NewEpoch(Chain{ID: keyedChain, FaultModel: Static, Scheme: &meter{}}, record)
		require.NoError(t, err)
		require.Equal(t, want, e.nextVotingKey(&pb.Member{Address: []byte{0}}, closing), "a key lapses a whole epoch after its expiry")
	}
}

func TestAClosingBlockThatMovesASlotGetsNoVote(t *testing.T) {
	for height, valid := range map[int64]bool{0: true, 1: false} {
		s := stageUnder(t, byStake, []int64{1, 1, 1, 1}, 6).start(0)
		b := s.child(s.high, 0, func(b *pb.Block) {
			b.Header.NextRules, b.Header.NextCommittee = byStake, []*pb.Member{{Address: []byte{1}, Power: 1, VotingKey: &pb.VotingKey{Height: height, Time: s.epoch.Opening().Time}}}
		})
		require.Equal(t, valid, s.try(s.proposal(b, 0)) == nil)
		require.Equal(t, valid, s.votedFor(b))
	}
}

type keyless struct{ Signer }

func (keyless) For(*Epoch) Signer { return nil }

func TestAMemberWithoutAKeyOnlyFollows(t *testing.T) {
	e := epochHolding(t, byStake, nil)
	m, err := New(Config{
		Chain: e.chain, Timing: Timing{Timeout: testTimeout, ClockTolerance: time.Minute}, Address: []byte{0}, Signer: keyless{},
	}, Stored{Epoch: e.Record()}, time.Unix(1, 0))
	require.NoError(t, err)
	require.Equal(t, -1, m.Status().Seat)
}
