package consensus

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// realKeys runs the DKG for four members with ed25519 keys.
func realKeys(t *testing.T) (record *pb.EpochRecord, signers []Signer, keys []ThresholdKey) {
	t.Helper()
	const n = 4
	var members []*pb.Member
	var dkgs []KeyGen
	random, seed := rand.NewChaCha8([32]byte{}), crypto.Keccak(nil)
	for seat := range n {
		key := ed25519.GenPrivKeyFromSecret([]byte{byte(seat)})
		signers = append(signers, key)
		members = append(members, &pb.Member{Address: key.PubKey().Address(), KeyType: key.Type(), Key: key.PubKey().Bytes(), Power: 1})
		secret, err := crypto.NewEncryptionSecret(random)
		require.NoError(t, err)
		scheme := BLS{Curve: crypto.BN256, Band: crypto.Exact, Rand: random}
		scheme.Secrets = func(uint64, []byte) ([][]byte, error) { return [][]byte{secret}, nil }
		dkg, err := scheme.NewKeyGen(KeyGenRequest{Epoch: 1, Context: seed, Seed: seed, N: n, F: 1, Seat: seat, CarriedKeys: make([][]byte, n)})
		require.NoError(t, err)
		dkgs = append(dkgs, dkg)
	}
	for phase := range int64(3) {
		var block []crypto.Contribution
		for seat, dkg := range dkgs {
			block = append(block, crypto.Contribution{Seat: seat, Body: dkg.Outgoing()})
		}
		for _, dkg := range dkgs {
			dkg.Apply(time.Unix(phase+1, 0), block)
		}
	}
	for _, dkg := range dkgs {
		require.NotNil(t, dkg.Key())
		keys = append(keys, dkg.Key())
	}
	record = Origin(members, 0, 0, seed)
	record.Key = &pb.FinalityProof{Header: &pb.Header{Height: announcedAt, GroupKey: keys[0].GroupKey()}}
	return record, signers, keys
}

func TestCertificatesWithRealKeys(t *testing.T) {
	record, signers, keys := realKeys(t)
	open := func(id string, edit func(opening *pb.Header)) *Epoch {
		opening := *record.Opening.Header
		edit(&opening)
		e, err := NewEpoch(Chain{ID: id, FaultModel: Static, Scheme: BLS{Curve: crypto.BN256}},
			&pb.EpochRecord{Opening: &pb.FinalityProof{Header: &opening}, Key: record.Key})
		require.NoError(t, err)
		return e
	}
	epoch := open("chain", func(*pb.Header) {})
	forms := func(height uint64) (listed, threshold pb.Certificate) {
		listed = pb.Certificate{Epoch: 1, Height: height, Round: 2, BlockHash: crypto.Keccak(nil)}
		threshold = listed
		msg := epoch.VoteBytes(height, listed.Round, listed.BlockHash)
		var shares []crypto.Share
		for seat := range epoch.Quorum() {
			signature, err := signers[seat].Sign(msg)
			require.NoError(t, err)
			listed.Listed = append(listed.Listed, &pb.SeatSignature{Seat: uint32(seat), Signature: signature})
			shares = append(shares, crypto.Share{Seat: seat, Signature: keys[seat].SignShare(msg)})
		}
		var err error
		threshold.ThresholdSignature, _, err = keys[0].Combine(msg, shares)
		require.NoError(t, err)
		return listed, threshold
	}
	listed, threshold := forms(keyedFrom)

	for form, good := range map[string]pb.Certificate{"listed": listed, "threshold": threshold} {
		require.NoError(t, epoch.VerifyCertificate(&good), form)
		for field, change := range map[string]func(*pb.Certificate){
			"round":  func(c *pb.Certificate) { c.Round++ },
			"height": func(c *pb.Certificate) { c.Height++ },
			"epoch":  func(c *pb.Certificate) { c.Epoch++ },
			"block":  func(c *pb.Certificate) { c.BlockHash = crypto.Keccak(c.BlockHash) },
			"both":   func(c *pb.Certificate) { c.Listed, c.ThresholdSignature = listed.Listed, threshold.ThresholdSignature },
			"none":   func(c *pb.Certificate) { c.Listed, c.ThresholdSignature = nil, nil },
		} {
			changed := good
			change(&changed)
			require.Error(t, epoch.VerifyCertificate(&changed), "%s: %s", form, field)
		}
		// These have the same keys, so only what is signed tells them apart.
		require.Error(t, open("other", func(*pb.Header) {}).VerifyCertificate(&good), form)
		require.Error(t, open("chain", func(h *pb.Header) { h.Time++ }).VerifyCertificate(&good), form)
		good.Epoch++
		require.Error(t, open("chain", func(h *pb.Header) { h.Epoch++ }).VerifyCertificate(&good), form)
	}

	a, b, c := listed.Listed[0], listed.Listed[1], listed.Listed[2]
	for name, list := range map[string][]*pb.SeatSignature{
		"short": {a, b}, "long": {a, b, c, c}, "repeated": {a, b, b}, "unordered": {b, a, c},
		"another's":    {a, b, {Seat: 3, Signature: c.Signature}},
		"out of range": {a, b, {Seat: math.MaxUint32, Signature: c.Signature}},
	} {
		listed.Listed = list
		require.Error(t, epoch.VerifyCertificate(&listed), name)
	}
	threshold.ThresholdSignature = keys[0].SignShare(epoch.VoteBytes(threshold.Height, threshold.Round, threshold.BlockHash))
	require.Error(t, epoch.VerifyCertificate(&threshold), "one share")
	_, early := forms(keyedFrom - 1)
	require.ErrorContains(t, epoch.VerifyCertificate(&early), "no group key")
	require.Error(t, epoch.VerifyCertificate(nil))
}

func TestFinalityProofs(t *testing.T) {
	s := newStage(t, 4, 3)
	first, second, third := s.chain[0].Header, s.chain[1].Header, s.chain[2].Header
	require.NoError(t, s.epoch.VerifyProof(&pb.FinalityProof{Header: second, Child: third, Certificate: s.high}))
	for name, proof := range map[string]*pb.FinalityProof{
		"nil":                 nil,
		"not the parent":      {Header: first, Child: third, Certificate: s.high},
		"its own certificate": {Header: second, Child: third, Certificate: third.ParentCertificate},
		"no certificate":      {Header: second, Child: third},
	} {
		require.Error(t, s.epoch.VerifyProof(proof), name)
	}
}

// collecting returns a stage whose machine collects round 0, and has voted for its block.
func collecting(t *testing.T, n int) (*stage, *pb.Block) {
	t.Helper()
	s := newStage(t, n, 6)
	b := s.child(s.high, 0)
	s.start(s.collector(0)).send(s.proposal(b, 0))
	return s, b
}

func TestARepeatedVoteCountsOnce(t *testing.T) {
	s, b := collecting(t, 4)
	others := s.others(s.seat)
	for range 5 {
		s.send(voteMessage(s.vote(others[0], b, 0)))
	}
	require.Equal(t, s.high, s.m.Status().Certificate)
	s.send(voteMessage(s.vote(others[1], b, 0)))
	require.Equal(t, s.certificate(b, 0), s.m.Status().Certificate)
	require.Equal(t, 1, broadcastCertificates(s.take()))
}

func TestBadShares(t *testing.T) {
	// The first f of the other members send bad shares.
	votesFrom := func(s *stage, b *pb.Block, voters int) {
		for i, seat := range s.others(s.seat)[:voters] {
			v := s.vote(seat, b, 0)
			if i < s.epoch.Faults() {
				v.Share = s.vote(s.seat, b, 0).Share
			}
			s.send(voteMessage(v))
		}
	}
	t.Run("good ones that come in time make up for them", func(t *testing.T) {
		s, b := collecting(t, 4)
		votesFrom(s, b, 3)
		require.Equal(t, s.certificate(b, 0), s.m.Status().Certificate)
	})
	t.Run("or else the listed form serves", func(t *testing.T) {
		s, b := collecting(t, 4)
		votesFrom(s, b, 2)
		s.wait(testTimeout / 30)
		status := s.m.Status()
		require.Equal(t, b.Header, status.Tip)
		require.Len(t, status.Certificate.Listed, 3)
		require.NoError(t, status.Epoch.VerifyCertificate(status.Certificate))
	})
	t.Run("one after another they cost one search", func(t *testing.T) {
		s, b := collecting(t, 16)
		others := s.others(s.seat)
		for i, seat := range others {
			v := s.vote(seat, b, 0)
			if firstBad := s.epoch.Quorum() - 2; i >= firstBad && i < len(others)-1 {
				v.Share = []byte("bad")
			}
			s.send(voteMessage(v))
		}
		require.Equal(t, s.certificate(b, 0), s.m.Status().Certificate)
		require.Equal(t, 1, s.meter.failedCombines)
	})
}

func TestOnlyTheCollectorAnnouncesACertificate(t *testing.T) {
	s := newStage(t, 4, 6)
	b := s.child(s.high, 0)
	s.start(s.others(s.collector(0))[0]).send(s.proposal(b, 0))
	for _, seat := range s.others(s.seat) {
		s.send(voteMessage(s.vote(seat, b, 0)))
	}
	require.Equal(t, b.Header, s.m.Status().Tip)
	require.Zero(t, broadcastCertificates(s.take()))
}

func TestReplaysCostNoPairing(t *testing.T) {
	s := newStage(t, 4, 7).start(0)
	unseen := s.certificate(s.child(s.high, 0), 0)
	replays := []*pb.Message{certificateMessage(unseen), s.proposal(s.chain[6], 0)}
	s.send(replays[0])
	before := s.meter.pairings
	for _, msg := range slices.Repeat(replays, 20) {
		s.send(msg)
	}
	require.Equal(t, before, s.meter.pairings)

	forged := *unseen
	forged.ThresholdSignature = s.high.ThresholdSignature
	require.Error(t, s.try(certificateMessage(&forged)))
}

func TestAChainIsTakenOnlyWithItsCertificates(t *testing.T) {
	s := newStage(t, 4, 12)
	chain := func(last *pb.Certificate) *pb.Message {
		var entries []*pb.ChainEntry
		for _, b := range s.chain {
			entries = append(entries, &pb.ChainEntry{Block: b})
		}
		entries[len(entries)-1].Certificate = last
		return &pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}}
	}
	s.restart()
	forged := *s.high
	forged.Round++
	require.Error(t, s.try(chain(&forged)))
	require.EqualValues(t, 11, s.m.Status().Tip.Height)
	s.send(chain(s.high))
	require.EqualValues(t, 11, s.m.Status().Final.Height)
}
