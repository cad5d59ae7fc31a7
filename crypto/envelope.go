package crypto

import (
	"fmt"

	"github.com/cosmos/gogoproto/proto"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/proof"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// MaxContributionBytes bounds a contribution's body in the largest committee.
// DKG.Wants applies a tighter bound, from the phase and the committee's size.
const MaxContributionBytes = 256 << 10

const (
	// The envelope's version says which DKG a message belongs to.
	bandedVersion   = 1
	weightedVersion = 2
	// fixedBytes covers an envelope, one key, two proofs and their framing.
	fixedBytes = 256
	// complaintBytes covers a point, a proof, a position and their framing.
	complaintBytes = 32 + proof.Bytes + 12
)

// Contribution is one member's message for one phase of the DKG. The caller
// must have checked that it comes from that seat.
type Contribution struct {
	Seat int
	Body []byte
}

func (c *committee) wireVersion() uint32 {
	if c.weighted() {
		return weightedVersion
	}
	return bandedVersion
}

// sizeLimit returns the most bytes that a body may have in a phase.
func (c *committee) sizeLimit(phase cryptov1.Phase) int {
	layout := c.matrix.Shape()
	switch phase {
	case cryptov1.Phase_PHASE_DEALING:
		rows := layout.DealersPerRow()
		if c.weighted() {
			rows = layout.Rows
		}
		return fixedBytes + rows*curve.G2Bytes + layout.Members*curve.ScalarBytes
	case cryptov1.Phase_PHASE_COMPLAINTS:
		return fixedBytes + len(c.seats)*complaintBytes
	default:
		return fixedBytes
	}
}

// seal wraps a message for the attempt's current phase.
func (a *attempt) seal(payload proto.Marshaler) []byte {
	return marshal(&cryptov1.Envelope{
		Version: a.wireVersion(),
		Attempt: a.number,
		Phase:   a.phase,
		Payload: marshal(payload),
	})
}

// unseal returns the payload of a seat's first message in the current phase.
func (a *attempt) unseal(c Contribution) (payload []byte, ok bool) {
	if !a.hasSeat(c.Seat) || !a.due(a.positions[c.Seat]) || len(c.Body) > a.sizeLimit(a.phase) {
		return nil, false
	}
	var envelope cryptov1.Envelope
	if envelope.Unmarshal(c.Body) != nil {
		return nil, false
	}
	return envelope.Payload,
		envelope.Version == a.wireVersion() && envelope.Attempt == a.number && envelope.Phase == a.phase
}

func marshal(message proto.Marshaler) []byte {
	encoded, err := message.Marshal()
	if err != nil {
		panic(fmt.Sprintf("crypto: cannot encode our own %T: %v", message, err))
	}
	return encoded
}
