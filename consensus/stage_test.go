package consensus

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	testTimeout = 3 * time.Second
	// The stage's DKG ends with block 1, so block 3 announces its key and block 5 is the first under it.
	announcedAt, keyedFrom = 3, 5
)

// hashKey signs by hashing.
type hashKey []byte

func (k hashKey) sign(msg []byte) []byte               { return crypto.Keccak(k, msg) }
func (k hashKey) Sign(msg []byte) ([]byte, error)      { return k.sign(msg), nil }
func (k hashKey) VerifySignature(msg, sig []byte) bool { return bytes.Equal(k.sign(msg), sig) }

func memberKey(seat int) hashKey { return hashKey{'m', byte(seat)} }
func shareKey(seat int) hashKey  { return hashKey{'s', byte(seat)} }

var groupKey = hashKey("group")

// meter is a Scheme that counts the work that real keys would make costly.
type meter struct{ pairings, failedCombines int }

func (*meter) MemberKey(_ string, key []byte) (Verifier, error) { return hashKey(key), nil }
func (m *meter) GroupKey([]byte) (Verifier, error)              { return m, nil }
func (m *meter) NewKeyGen(r KeyGenRequest) (KeyGen, error) {
	return &oneBlockDKG{meter: m, request: r}, nil
}

func (m *meter) VerifySignature(msg, signature []byte) bool {
	m.pairings++
	return groupKey.VerifySignature(msg, signature)
}

type oneBlockDKG struct {
	meter   *meter
	request KeyGenRequest
	done    bool
}

func (d *oneBlockDKG) Apply(time.Time, []crypto.Contribution) { d.done = true }
func (*oneBlockDKG) Outgoing() []byte                         { return nil }
func (*oneBlockDKG) Wants(crypto.Contribution) bool           { return true }
func (*oneBlockDKG) Phase() string                            { return "keys" }
func (d *oneBlockDKG) EncryptionKeys() [][]byte               { return make([][]byte, d.request.N) }
func (*oneBlockDKG) GroupKey() []byte                         { return groupKey }
func (d *oneBlockDKG) SignShare(msg []byte) []byte            { return shareKey(d.request.Seat).sign(msg) }

func (d *oneBlockDKG) Key() ThresholdKey {
	if !d.done {
		return nil
	}
	return d
}

func (d *oneBlockDKG) Combine(msg []byte, shares []crypto.Share) (signature []byte, bad []int, err error) {
	held := 0
	for _, s := range shares {
		if shareKey(s.Seat).VerifySignature(msg, s.Signature) {
			held += d.request.Shares.Shares(s.Seat)
		} else {
			bad = append(bad, s.Seat)
		}
	}
	if held < d.request.Shares.Threshold() {
		d.meter.failedCombines++
		return nil, bad, errors.New("too few shares")
	}
	return groupKey.sign(msg), bad, nil
}

// stage runs one machine. The test holds every key, and plays the other members.
type stage struct {
	t     testing.TB
	now   time.Time
	meter *meter
	epoch *Epoch
	// chain is what the machine is given when it starts, and high certifies its last block.
	chain   []*pb.Block
	high    *pb.Certificate
	headers map[string]*pb.Header

	m    *Machine
	seat int
	// out adds up the machine's output since the last call of take.
	out    Output
	stored Stored
}

// newStage prepares n members, with f < n/3, and a chain of certified blocks.
func newStage(t testing.TB, n, blocks int) *stage {
	t.Helper()
	return stageUnder(t, nil, slices.Repeat([]int64{1}, n), blocks)
}

// stageUnder is newStage with rules and powers of the test's choosing.
func stageUnder(t testing.TB, rules *pb.Rules, powers []int64, blocks int) *stage {
	t.Helper()
	s := &stage{t: t, now: time.Unix(1_800_000_000, 0), meter: &meter{}}
	var members []*pb.Member
	for seat, power := range powers {
		members = append(members, &pb.Member{Address: []byte{byte(seat)}, Key: memberKey(seat), Power: power})
	}
	s.stored.Epoch = OriginUnder(rules, members, 0, s.now.UnixNano(), crypto.Keccak([]byte("seed")))
	var err error
	s.epoch, err = NewEpoch(Chain{ID: "stage", FaultModel: Static, Scheme: s.meter}, s.stored.Epoch)
	require.NoError(t, err)
	s.headers = map[string]*pb.Header{string(s.epoch.id): s.epoch.Opening()}
	for range blocks {
		s.chain = append(s.chain, s.child(s.high, 0))
		s.high = s.certificate(s.chain[len(s.chain)-1], 0)
	}
	return s
}

func (s *stage) lineage(c *pb.Certificate) lineage {
	if c == nil {
		return lineage{parent: s.epoch.Opening()}
	}
	parent := s.headers[string(c.BlockHash)]
	return lineage{s.headers[string(parent.ParentHash)], parent, c}
}

func (s *stage) leader(c *pb.Certificate, round uint32) int {
	return s.epoch.leader(s.lineage(c), round)
}

// collector returns who collects a round's votes for children of the prepared chain.
func (s *stage) collector(round uint32) int { return s.leader(s.high, round+1) }

// others returns the seats that are not given.
func (s *stage) others(seats ...int) []int {
	var others []int
	for seat := range s.epoch.keys {
		if !slices.Contains(seats, seat) {
			others = append(others, seat)
		}
	}
	return others
}

// child makes a round's block on a certified parent. It is valid but for the edits.
func (s *stage) child(c *pb.Certificate, round uint32, edits ...func(*pb.Block)) *pb.Block {
	l := s.lineage(c)
	h := &pb.Header{
		Version: s.epoch.Version(), SpentRounds: s.epoch.nextSpentRounds(l), Epoch: 1, Height: l.parent.Height + 1, Round: round, ParentHash: HashHeader(l.parent),
		ParentCertificate: c, Time: max(s.now.UnixNano(), l.parent.Time+1), Seed: l.nextSeed(),
		Proposer: []byte{byte(s.leader(c, round))}, PayloadHeight: l.parent.PayloadHeight,
	}
	if h.Height == announcedAt {
		h.GroupKey = groupKey
	}
	h.PassedOver = s.epoch.nextPassedOver(l, round, h.Time, nil)
	b := &pb.Block{Header: h, Body: &pb.Body{}}
	for _, edit := range edits {
		edit(b)
	}
	h.BodyHash = hashBody(b.Body)
	s.headers[string(HashHeader(h))] = h
	return b
}

func withPayload(b *pb.Block) {
	b.Header.PayloadHash = crypto.Keccak([]byte("payload"))
	b.Header.PayloadHeight++
}

func (s *stage) certificate(b *pb.Block, round uint32) *pb.Certificate {
	if b.Header.Height < keyedFrom {
		return s.listed(b, round, s.others()[:s.epoch.Quorum()]...)
	}
	c := s.listed(b, round)
	c.ThresholdSignature = groupKey.sign(s.epoch.VoteBytes(c.Height, round, c.BlockHash))
	return c
}

func (s *stage) listed(b *pb.Block, round uint32, seats ...int) *pb.Certificate {
	c := &pb.Certificate{Epoch: 1, Height: b.Header.Height, Round: round, BlockHash: HashHeader(b.Header)}
	for _, seat := range seats {
		signature := memberKey(seat).sign(s.epoch.VoteBytes(c.Height, round, c.BlockHash))
		c.Listed = append(c.Listed, &pb.SeatSignature{Seat: uint32(seat), Signature: signature})
	}
	return c
}

func (s *stage) proposal(b *pb.Block, round uint32) *pb.Message {
	key := memberKey(s.leader(b.Header.ParentCertificate, round))
	return proposalMessage(&pb.Proposal{
		Round: round, Block: b, Signature: key.sign(s.epoch.ProposalBytes(b.Header.Height, round, HashHeader(b.Header))),
	})
}

func (s *stage) signedVote(seat int, height uint64, round uint32, hash []byte) *pb.Vote {
	msg := s.epoch.VoteBytes(height, round, hash)
	v := &pb.Vote{Epoch: 1, Height: height, Round: round, BlockHash: hash, Seat: uint32(seat), Signature: memberKey(seat).sign(msg)}
	if s.epoch.shares.Shares(seat) > 0 {
		v.Share = shareKey(seat).sign(msg)
	}
	return v
}

func (s *stage) vote(seat int, b *pb.Block, round uint32) *pb.Vote {
	return s.signedVote(seat, b.Header.Height, round, HashHeader(b.Header))
}

// state returns the State message of a member who stands where the machine does.
func (s *stage) state(seat int, blocked bool, previous *pb.Vote) *pb.Message {
	status := s.m.Status()
	state := &pb.State{
		Seat: uint32(seat), Position: &status.Position, Round: status.Round, Blocked: blocked,
		PreviousVote: previous, PreviousRound: previous.GetRound(), Time: s.now.UnixNano(),
	}
	state.Signature = memberKey(seat).sign(s.epoch.StateBytes(state))
	return stateMessage(state)
}

// start runs the machine in a seat, and brings it to the end of the chain.
func (s *stage) start(seat int) *stage {
	s.seat = seat
	s.restart()
	for _, b := range s.chain {
		s.send(s.proposal(b, b.Header.Round))
	}
	if s.high != nil {
		s.send(certificateMessage(s.high))
		require.Equal(s.t, positionOf(s.high), s.m.position())
	}
	s.take()
	return s
}

// restart makes a new machine from the journal alone.
func (s *stage) restart() {
	var err error
	s.m, err = New(Config{
		Chain: s.epoch.chain, Timing: Timing{Timeout: testTimeout, ClockTolerance: time.Minute},
		Address: []byte{byte(s.seat)}, Signer: memberKey(s.seat),
	}, s.stored, s.now)
	require.NoError(s.t, err)
	s.flush()
}

// flush acts as a host that accepts every payload.
func (s *stage) flush() {
	for again := true; again; {
		out := s.m.Drain()
		require.NoError(s.t, out.Err)
		s.stored.Certified, s.stored.Voted = append(s.stored.Certified, out.Certified...), append(s.stored.Voted, out.Voted...)
		if out.Voting != nil {
			s.stored.Voting = out.Voting
		}
		s.out.Send, s.out.Fetch = append(s.out.Send, out.Send...), append(s.out.Fetch, out.Fetch...)
		s.out.Evidence, s.out.Final = append(s.out.Evidence, out.Evidence...), append(s.out.Final, out.Final...)
		for _, v := range out.Validate {
			s.m.Validated(s.now, v, true)
		}
		again = len(out.Validate) > 0
	}
}

func (s *stage) take() Output {
	out := s.out
	s.out = Output{}
	return out
}

func (s *stage) try(msg *pb.Message) error {
	err := s.m.Receive(s.now, "peer", msg)
	s.flush()
	return err
}

func (s *stage) send(msg *pb.Message) {
	s.t.Helper()
	require.NoError(s.t, s.try(msg))
}

// wait moves the clock on, firing the timers on the way.
func (s *stage) wait(span time.Duration) {
	end := s.now.Add(span)
	for at := s.m.Deadline(); !at.IsZero() && !at.After(end); at = s.m.Deadline() {
		if at.After(s.now) {
			s.now = at
		}
		s.m.Tick(s.now)
		s.flush()
	}
	s.now = end
}

// stall lets rounds time out until State messages start.
func (s *stage) stall() {
	s.m.SetDue(s.now, true)
	for !s.m.stalled() {
		s.wait(testTimeout / 10)
	}
}

// votedFor reports whether the machine has voted for a block, by its journal.
func (s *stage) votedFor(b *pb.Block) bool { return slices.Contains(s.stored.Voted, b) }

func broadcastCertificates(out Output) int {
	count := 0
	for _, e := range out.Send {
		if e.To == nil && e.Message.GetCertificate() != nil {
			count++
		}
	}
	return count
}

func lastState(out Output) *pb.State {
	for _, e := range slices.Backward(out.Send) {
		if state := e.Message.GetState(); state != nil {
			return state
		}
	}
	return nil
}
