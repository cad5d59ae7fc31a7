package consensus

import (
	"bytes"
	"errors"
	"fmt"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// VerifyEvidence checks that evidence proves a fault by a member of this epoch.
// The epoch should reflect the final chain up to the evidence's height, or to its
// own end: evidence about a group key that it does not know yet is refused. Too little
// stake in a certificate is no evidence, since that takes its height's powers to see.
func (e *Epoch) VerifyEvidence(ev *pb.Evidence) error {
	if ev.GetEpoch() != e.Number() {
		return fmt.Errorf("the evidence is of epoch %d, not %d", ev.GetEpoch(), e.Number())
	}
	if ev.Height <= e.Opening().Height {
		return fmt.Errorf("height %d lies before epoch %d", ev.Height, ev.Epoch)
	}
	switch ev.Kind {
	case pb.FaultKind_FAULT_KIND_DOUBLE_VOTE:
		return e.verifyConflict(voteDomain, ev)
	case pb.FaultKind_FAULT_KIND_DOUBLE_PROPOSAL:
		return e.verifyConflict(proposalDomain, ev)
	case pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE:
		return e.verifyInvalidCertificate(ev)
	default:
		return fmt.Errorf("unknown kind of fault %d", ev.Kind)
	}
}

func (e *Epoch) verifyConflict(domain string, ev *pb.Evidence) error {
	if len(ev.FirstHash) != hashBytes || len(ev.SecondHash) != hashBytes ||
		bytes.Compare(ev.FirstHash, ev.SecondHash) >= 0 || ev.Header != nil {
		return errors.New("the evidence does not name just two different blocks, in order")
	}
	return errors.Join(
		e.checkSignature(ev.Seat, e.signBytes(domain, ev.Height, ev.Round, ev.FirstHash), ev.FirstSignature),
		e.checkSignature(ev.Seat, e.signBytes(domain, ev.Height, ev.Round, ev.SecondHash), ev.SecondSignature),
	)
}

func (e *Epoch) verifyInvalidCertificate(ev *pb.Evidence) error {
	if ev.Header == nil || ev.Header.Height != ev.Height || !bytes.Equal(HashHeader(ev.Header), ev.FirstHash) ||
		len(ev.SecondHash)+len(ev.SecondSignature) > 0 {
		return errors.New("the evidence does not hold just the header that was signed")
	}
	if err := e.checkSignature(ev.Seat, e.ProposalBytes(ev.Height, ev.Round, ev.FirstHash), ev.FirstSignature); err != nil {
		return err
	}
	if c := ev.Header.ParentCertificate; c == nil || !e.canJudge(c) ||
		e.checkCertificateForm(c) == nil && e.checkCertificateSignatures(c) == nil {
		return errors.New("the proposal holds no invalid certificate")
	}
	return nil
}

// canJudge reports whether a certificate that fails here fails everywhere. Without
// the group key, a good threshold signature looks as bad as a forged one.
func (e *Epoch) canJudge(c *pb.Certificate) bool {
	return len(c.ThresholdSignature) == 0 || e.thresholdAt(c.Height)
}

// signed is a member's signature on a block hash.
type signed struct {
	hash, signature []byte
}

func (m *Machine) accuse(kind pb.FaultKind, height uint64, round, seat uint32, a, b signed) {
	if bytes.Compare(a.hash, b.hash) > 0 {
		a, b = b, a
	}
	m.report(&pb.Evidence{
		Kind: kind, Epoch: m.epoch.Number(), Height: height, Round: round, Seat: seat,
		FirstHash: a.hash, FirstSignature: a.signature, SecondHash: b.hash, SecondSignature: b.signature,
	})
}

// report puts out one piece of evidence for a seat and height, since the host floods each.
func (m *Machine) report(ev *pb.Evidence) {
	if key := (seatAt{ev.Height, ev.Seat}); !m.blocks.accused[key] {
		m.blocks.accused[key] = true
		m.out.Evidence = append(m.out.Evidence, ev)
	}
}
