package consensus

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxVerified bounds the certificates that are remembered as valid.
const maxVerified = 8

// ComparePositions orders positions by epoch, height and round.
func ComparePositions(a, b pb.Position) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Height, b.Height), cmp.Compare(a.Round, b.Round))
}

func positionOf(c *pb.Certificate) pb.Position {
	return pb.Position{Epoch: c.Epoch, Height: c.Height, Round: c.Round}
}

func (m *Machine) position() pb.Position {
	return pb.Position{Epoch: m.epoch.Number(), Height: m.blocks.tip.height(), Round: m.blocks.high.GetRound()}
}

// succeeds is the paper's Cert ≻ u: whoever stands at p is ahead of this node.
func (m *Machine) succeeds(p pb.Position) bool {
	return ComparePositions(p, m.position()) > 0
}

// checkable reports whether the keys for a height are known yet.
func (m *Machine) checkable(epoch, height uint64) bool {
	return epoch == m.epoch.Number() && height <= m.blocks.tip.height()+1
}

func (m *Machine) onCertificate(from Peer, c *pb.Certificate) error {
	if c == nil {
		return errors.New("empty CERT message")
	}
	if !m.succeeds(positionOf(c)) {
		return nil
	}
	if !m.checkable(c.Epoch, c.Height) {
		m.behind(from, positionOf(c))
		return nil
	}
	if err := m.verify(c); err != nil {
		return fmt.Errorf("CERT message: %w", err)
	}
	m.adopt(c, from)
	return nil
}

// verify checks a certificate, unless it has lately passed: a replay must not cost a pairing.
func (m *Machine) verify(c *pb.Certificate) error {
	if c.Height < m.blocks.final.height() || c.Height > m.height() {
		return fmt.Errorf("%w: the powers at height %d are not known", errTooLight, c.Height)
	}
	t := &m.blocks
	same := func(known *pb.Certificate) bool { return known != nil && sameCertificate(known, c) }
	if same(t.high) || slices.ContainsFunc(t.verified, same) {
		return nil
	}
	if err := m.epoch.verifyCertificate(c, m.scaleAt(c.Height)); err != nil {
		return err
	}
	t.verified = append(t.verified[max(0, len(t.verified)+1-maxVerified):], c)
	return nil
}

func sameCertificate(a, b *pb.Certificate) bool {
	return positionOf(a) == positionOf(b) && bytes.Equal(a.BlockHash, b.BlockHash) &&
		bytes.Equal(a.ThresholdSignature, b.ThresholdSignature) &&
		slices.EqualFunc(a.Listed, b.Listed, func(x, y *pb.SeatSignature) bool {
			return x.Seat == y.Seat && bytes.Equal(x.Signature, y.Signature)
		})
}

// adopt moves to a verified certificate if it is the highest yet. A certificate
// for a block finalizes its parent.
func (m *Machine) adopt(c *pb.Certificate, from Peer) {
	t := &m.blocks
	if !m.succeeds(positionOf(c)) || c.Epoch != m.epoch.Number() || c.Height <= t.final.height() {
		return
	}
	b := t.get(c.BlockHash)
	var parent *block
	if b != nil && b.height() == c.Height {
		parent = t.get(b.Header.ParentHash)
	}
	if parent == nil {
		if t.orphan == nil || ComparePositions(positionOf(c), positionOf(t.orphan)) > 0 {
			t.orphan = c
		}
		m.behind(from, positionOf(c))
		return
	}
	m.out.Certified = append(m.out.Certified, &pb.ChainEntry{Block: b.Block, Certificate: c})
	old := t.tip
	if parent != t.final && m.finalize(parent, b, c) {
		return
	}
	t.tip, t.high = b, c
	if t.orphan != nil && !m.succeeds(positionOf(t.orphan)) {
		t.orphan = nil
	}
	switch {
	case b == old:
		// The timers run on: one member who claims to be blocked can have the tip certified again and again.
		m.lag.retry = true
	case b.height() == old.height():
		m.switchParent()
	default:
		m.enterHeight()
	}
}

func (m *Machine) adoptOrphan() {
	if c := m.blocks.orphan; c != nil && m.blocks.get(c.BlockHash) != nil {
		m.blocks.orphan = nil
		m.adopt(c, "")
	}
}

// finalize makes b final and reports whether that ended the epoch.
func (m *Machine) finalize(b, child *block, c *pb.Certificate) bool {
	proof := prove(b.Header, child.Header, c, m.scaleAt(c.Height))
	epoch, err := m.epoch.after(proof)
	next, powersErr := m.epoch.advance(m.blocks.outlook, b.Header)
	if err = errors.Join(err, powersErr); err != nil {
		m.fail(fmt.Errorf("final block %d is unusable, so too many members are faulty: %w", b.height(), err))
		return true
	}
	m.out.Final = append(m.out.Final, Final{Block: b.Block, Proof: proof, Epoch: epoch})
	if !Closes(b.Header) {
		m.epoch = epoch
		m.blocks.finalize(b, next, m.now)
		m.votes.DropThrough(b.height())
		m.applyKeyGen(b.Block)
		return false
	}
	// The next epoch's blocks do not embed this certificate, so it needs a message of its own.
	if m.blocks.unannounced != nil {
		m.announce(m.blocks.unannounced)
	}
	m.enterEpoch(epoch, b)
	m.enterHeight()
	return true
}

func (m *Machine) announce(c *pb.Certificate) {
	m.blocks.unannounced = nil
	m.broadcast(certificateMessage(c))
}

func certificateMessage(c *pb.Certificate) *pb.Message {
	return &pb.Message{Sum: &pb.Message_Certificate{Certificate: c}}
}
