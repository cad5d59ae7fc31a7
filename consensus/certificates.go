package consensus

import (
	"cmp"
	"errors"
	"fmt"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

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
	if err := m.epoch.VerifyCertificate(c); err != nil {
		return fmt.Errorf("CERT message: %w", err)
	}
	m.adopt(c, from)
	return nil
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
	sameHeight := b.height() == t.tip.height()
	if parent != t.final && m.finalize(parent, b, c) {
		return
	}
	t.tip, t.high = b, c
	if t.orphan != nil && !m.succeeds(positionOf(t.orphan)) {
		t.orphan = nil
	}
	if sameHeight {
		m.switchParent()
	} else {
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
	proof := &pb.FinalityProof{Header: b.Header, Child: child.Header, Certificate: c}
	epoch, err := m.epoch.after(proof)
	if err != nil {
		m.fail(fmt.Errorf("final block %d is unusable, so more than f members are faulty: %w", b.height(), err))
		return true
	}
	m.out.Final = append(m.out.Final, Final{Block: b.Block, Proof: proof, Epoch: epoch})
	if !Closes(b.Header) {
		m.epoch = epoch
		m.blocks.finalize(b, m.now)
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
