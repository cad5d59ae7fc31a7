package consensus

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// errTooLight is the one fault of a certificate that depends on its height's powers.
var errTooLight = errors.New("the certificate does not show a quorum of the stake")

// VerifyCertificate checks a certificate of either form, by the powers that the
// committee began with. Where those may have changed, use [Epoch.VerifyProof].
func (e *Epoch) VerifyCertificate(c *pb.Certificate) error {
	return e.verifyCertificate(c, scaleOf(e.opening, e.opening))
}

func (e *Epoch) verifyCertificate(c *pb.Certificate, s scale) error {
	if err := e.checkCertificateForm(c); err != nil {
		return err
	}
	if len(c.ThresholdSignature) > 0 {
		if !s.keyHolds {
			return fmt.Errorf("%w: the threshold key does not fit the powers at height %d", errTooLight, c.Height)
		}
		return e.checkCertificateSignatures(c)
	}
	var signed quorum.Weight
	for _, entry := range c.Listed {
		signed = signed.Plus(s.Of(entry.Seat))
	}
	if !s.IsQuorum(signed) {
		return fmt.Errorf("%w: its signers hold %d of %d", errTooLight, signed.Power(), s.Current.Total())
	}
	return e.checkCertificateSignatures(c)
}

func (e *Epoch) checkCertificateForm(c *pb.Certificate) error {
	switch {
	case c == nil:
		return errors.New("the certificate is missing")
	case c.Epoch != e.Number():
		return fmt.Errorf("the certificate is of epoch %d, not %d", c.Epoch, e.Number())
	case len(c.BlockHash) != hashBytes:
		return fmt.Errorf("the certificate's block hash has %d bytes", len(c.BlockHash))
	case len(c.ThresholdSignature) == 0:
		return e.checkListedForm(c.Listed)
	case len(c.Listed) > 0:
		return errors.New("the certificate has both forms")
	case !e.thresholdAt(c.Height):
		return fmt.Errorf("epoch %d has no group key at height %d", c.Epoch, c.Height)
	}
	return nil
}

func (e *Epoch) checkListedForm(listed []*pb.SeatSignature) error {
	if e.rules.BySeats && len(listed) != e.Quorum() {
		return fmt.Errorf("the certificate lists %d signatures, not %d", len(listed), e.Quorum())
	}
	for i, entry := range listed {
		if i > 0 && entry.Seat <= listed[i-1].Seat {
			return fmt.Errorf("the certificate lists seat %d out of order or twice", entry.Seat)
		}
		if entry.Seat >= uint32(len(e.keys)) {
			return fmt.Errorf("seat %d is outside the committee of %d", entry.Seat, len(e.keys))
		}
	}
	return nil
}

func (e *Epoch) checkCertificateSignatures(c *pb.Certificate) error {
	msg := e.VoteBytes(c.Height, c.Round, c.BlockHash)
	if len(c.ThresholdSignature) > 0 && !e.group.VerifySignature(msg, c.ThresholdSignature) {
		return fmt.Errorf("bad threshold signature for height %d, round %d", c.Height, c.Round)
	}
	for _, entry := range c.Listed {
		if err := e.checkSignature(entry.Seat, msg, entry.Signature); err != nil {
			return err
		}
	}
	return nil
}

// VerifyProof checks that a block of this epoch is final, with one certificate check.
func (e *Epoch) VerifyProof(p *pb.FinalityProof) error {
	header, child := p.GetHeader(), p.GetChild()
	switch {
	case header == nil || child == nil:
		return errors.New("the proof lacks a header")
	case header.Version != e.Version():
		return fmt.Errorf("the header has format version %d, but its epoch has %d", header.Version, e.Version())
	case header.Epoch != e.Number() || child.Epoch != e.Number():
		return fmt.Errorf("the proof is of epoch %d, not %d", header.Epoch, e.Number())
	case child.Height != header.Height+1 || !bytes.Equal(child.ParentHash, HashHeader(header)):
		return errors.New("the proof's second block is not a child of its first")
	case !certifies(p.Certificate, child.Height, HashHeader(child)):
		return errors.New("the proof's certificate is for another block")
	}
	earlier, current, err := e.provenStakes(p)
	if err != nil {
		return err
	}
	return e.verifyCertificate(p.Certificate, scaleOf(earlier, current))
}

func certifies(c *pb.Certificate, height uint64, hash []byte) bool {
	return c != nil && c.Height == height && bytes.Equal(c.BlockHash, hash)
}
