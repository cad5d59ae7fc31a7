package consensus

import (
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/linsbft/linsbft/consensus/internal/guard"
	"github.com/linsbft/linsbft/consensus/internal/tally"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config is a machine's fixed setting.
type Config struct {
	Chain  Chain
	Timing Timing
	// Address and Signer belong to the node's validator key. The machine only
	// follows the chain while that key has no seat, or if Address is nil. Signer may be an [EpochSigner].
	Address []byte
	Signer  Signer
}

// Stored is what a machine resumes from. A new chain has only Epoch. The host syncs
// it first: the journal will not repeat it, so losing it later would leave a gap.
type Stored struct {
	// Epoch is the epoch in force after Final.
	Epoch *pb.EpochRecord
	// Final is the latest final block, or nil for the epoch's opening.
	Final *pb.Header
	// Proof is Final's. It holds the powers, where they change within an epoch.
	Proof *pb.FinalityProof
	// History yields the epoch's final blocks in order, to redo its DKG.
	History iter.Seq2[*pb.Block, error]
	// Certified, Voted and Voting are what the journal holds of earlier [Output].
	// Certified starts with the [Machine.Tail] that was stored along with Final.
	Certified []*pb.ChainEntry
	Voted     []*pb.Block
	Voting    *pb.VotingState
}

// Machine is one node's state in the protocol. It is not safe for concurrent use.
// After any events, call SetDue, perform Drain's output, and call Tick at Deadline.
type Machine struct {
	cfg   Config
	now   time.Time
	out   Output
	guard *guard.Guard

	epoch  *Epoch
	seat   int // -1 without one
	signer Signer
	votes  *tally.Tally
	keys   keyState
	blocks blockTree
	stall  stallState
	lag    lagState
	// at is the current height: the one above the tip.
	at heightState
}

// New starts a machine. It verifies nothing that was stored.
func New(cfg Config, stored Stored, now time.Time) (*Machine, error) {
	if cfg.Timing.Timeout < time.Millisecond || cfg.Timing.ClockTolerance <= 0 {
		return nil, errors.New("the time-out must be at least 1ms and the clock tolerance positive")
	}
	epoch, err := NewEpoch(cfg.Chain, stored.Epoch)
	if err != nil {
		return nil, err
	}
	final := stored.Final
	if final == nil {
		final = epoch.Opening()
	}
	m := &Machine{cfg: cfg, now: now, guard: guard.New(stored.Voting)}
	m.enterEpoch(epoch, newBlock(&pb.Block{Header: final}))
	if stored.Proof != nil && final.Epoch == epoch.Number() {
		if m.blocks.outlook, err = epoch.outlookAfter(stored.Proof); err != nil {
			return nil, fmt.Errorf("final block %d: %w", final.Height, err)
		}
	} else if final.Epoch == epoch.Number() && !epoch.rules.BySeats {
		return nil, fmt.Errorf("the proof of final block %d, which holds the powers, is not stored", final.Height)
	}
	if err := m.redoKeyGen(stored.History); err != nil {
		return nil, err
	}
	for _, entry := range stored.Certified {
		if b := newBlock(entry.Block); b.Header.Epoch == m.epoch.Number() && m.blocks.add(b) {
			m.adopt(entry.Certificate, "")
		}
	}
	for _, voted := range stored.Voted {
		if b := newBlock(voted); b.Header.Epoch == m.epoch.Number() && m.blocks.add(b) {
			m.blocks.get(b.hash).held, m.blocks.get(b.hash).valid = true, true
		}
	}
	if m.blocks.high == nil && m.blocks.final.Header.Epoch == m.epoch.Number() {
		return nil, fmt.Errorf("the certificate that made block %d final is not stored", final.Height)
	}
	m.out.Certified = nil // the journal has them already
	m.enterHeight()
	m.settle()
	return m, m.out.Err
}

func (m *Machine) enterEpoch(epoch *Epoch, final *block) {
	m.epoch, m.seat, m.signer = epoch, -1, signerFor(m.cfg.Signer, epoch)
	if m.cfg.Address != nil && m.signer != nil {
		m.seat = epoch.Seat(m.cfg.Address)
	}
	m.votes = tally.New()
	m.blocks = newBlockTree(final, epoch.openingOutlook(), m.now)
	m.stall = stallState{reports: map[uint32]report{}, sent: m.stall.sent, next: m.stall.next}
	m.startKeyGen()
}

// Receive handles a message. An error means that its author is faulty.
// The host answers ChainRequest itself, with the help of [Machine.Tail].
func (m *Machine) Receive(now time.Time, from Peer, msg *pb.Message) error {
	m.now = now
	err := m.dispatch(from, msg)
	m.settle()
	return err
}

func (m *Machine) dispatch(from Peer, msg *pb.Message) error {
	switch body := msg.GetSum().(type) {
	case *pb.Message_Proposal:
		return m.onProposal(from, body.Proposal)
	case *pb.Message_Vote:
		return m.onVote(from, body.Vote, false)
	case *pb.Message_Certificate:
		return m.onCertificate(from, body.Certificate)
	case *pb.Message_State:
		return m.onState(from, body.State)
	case *pb.Message_Contribution:
		return m.onContribution(body.Contribution)
	case *pb.Message_Chain:
		return m.onChain(from, body.Chain)
	default:
		return fmt.Errorf("unexpected message %T", body)
	}
}

// settle takes the steps that the last event has made possible.
func (m *Machine) settle() {
	for stepped := true; stepped && m.out.Err == nil; {
		stepped = m.retryPostponed() || m.lead() || m.payVote()
	}
}

// Deadline returns when Tick next has work, or the zero time for never.
func (m *Machine) Deadline() time.Time {
	var first time.Time
	for _, t := range []time.Time{
		m.at.roundEnds, m.at.collectEnds, m.at.patienceEnds, m.at.graceEnds, m.at.helpsAt, m.stall.next, m.lag.next,
	} {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

// Tick fires the timers that are due.
func (m *Machine) Tick(now time.Time) {
	m.now = now
	if m.expired(&m.at.graceEnds) {
		m.certify(m.at.graceFor, "", true)
	}
	m.expired(&m.at.patienceEnds)
	if m.expired(&m.at.helpsAt) {
		m.helpBlocked()
	}
	if m.expired(&m.at.collectEnds) || m.expired(&m.at.roundEnds) {
		m.leaveRound()
	}
	m.settle()
	if m.expired(&m.stall.next) {
		m.onStateTimer()
	}
	if m.expired(&m.lag.next) {
		m.fetch()
	}
	m.settle()
}

func (m *Machine) expired(timer *time.Time) bool {
	if timer.IsZero() || m.now.Before(*timer) {
		return false
	}
	*timer = time.Time{}
	return true
}

// Drain returns what the events since the last call require.
func (m *Machine) Drain() Output {
	// A collector who will not propose at once must still end the others' round.
	if m.blocks.unannounced != nil && !m.at.building {
		m.announce(m.blocks.unannounced)
	}
	out := m.out
	out.Voting = m.guard.Unsaved()
	m.out = Output{Err: out.Err}
	return out
}

// Pending returns the final blocks that the next Drain will hold.
func (m *Machine) Pending() []Final { return m.out.Final }

// Status is a snapshot of where a machine stands.
type Status struct {
	Epoch *Epoch
	// Seat is -1 for a node that only follows.
	Seat int
	// Tip is the block with the highest certificate, and Final its parent. When
	// an epoch begins, both are its opening block and Certificate is nil.
	Final, Tip  *pb.Header
	Certificate *pb.Certificate
	Position    pb.Position
	// Round is the round at the height above the tip.
	Round uint32
	// KeyGenPhase is the DKG's phase for a member, and empty for others.
	KeyGenPhase string
	// NeedsKey says that blocks must keep coming until the group key is in force.
	NeedsKey bool
	// Quorum counts the votes at the height above the tip.
	Quorum Quorum
}

// Leader returns the seat that proposes in the current round.
func (s Status) Leader() int { return s.Epoch.leader(lineage{s.Final, s.Tip, s.Certificate}, s.Round) }

// Status returns where the machine stands.
func (m *Machine) Status() Status {
	s := Status{
		Epoch: m.epoch, Seat: m.seat, Final: m.blocks.final.Header, Tip: m.blocks.tip.Header,
		Certificate: m.blocks.high, Position: m.position(), Round: m.at.round,
		NeedsKey: !m.epoch.rules.ListedOnly && !m.epoch.thresholdAt(m.blocks.tip.Header.Height), Quorum: Quorum{m.scale().Rule},
	}
	if m.keys.dkg != nil {
		s.KeyGenPhase = m.keys.dkg.Phase()
	}
	return s
}

func (m *Machine) fail(err error) {
	if m.out.Err == nil {
		m.out.Err = err
	}
}

func (m *Machine) sign(msg []byte) []byte {
	signature, err := m.signer.Sign(msg)
	if err != nil {
		m.fail(fmt.Errorf("signing: %w", err))
	}
	return signature
}

func (m *Machine) send(seat int, msg *pb.Message) {
	m.out.Send = append(m.out.Send, Envelope{To: m.epoch.Committee()[seat].Address, Message: msg})
}

func (m *Machine) broadcast(msg *pb.Message) {
	m.out.Send = append(m.out.Send, Envelope{Message: msg})
}
