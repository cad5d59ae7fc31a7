package crypto

import (
	"fmt"
	"time"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// DKG makes one epoch's threshold key, with the chain as its broadcast channel.
// It is not safe for concurrent use.
//
// The public outcome depends only on the configuration's public fields and the
// applied blocks. Nothing but the encryption secrets needs storing: after a
// restart, make a new DKG and apply the epoch's blocks again.
type DKG struct {
	attempt *attempt
	// member is nil for an observer, and once the secrets have served.
	member   *member
	outgoing []byte
	result   *ThresholdKey

	// started is false until the first block, at which the first phase begins.
	started     bool
	phaseBegan  time.Time
	blocksSince int
}

// NewDKG starts a DKG in its keys phase.
func NewDKG(config DKGConfig) (*DKG, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	c, err := newCommittee(config)
	if err != nil {
		return nil, err
	}
	keys := make([]kyber.Point, config.N)
	for seat, carried := range config.CarriedKeys {
		if len(carried) == 0 {
			continue
		}
		if keys[c.positions[seat]], err = curve.DecodeSubgroupPoint(exchange, carried); err != nil {
			return nil, fmt.Errorf("carried key of seat %d: %w", seat, err)
		}
	}
	d := &DKG{attempt: newAttempt(c, 0, keys)}
	if config.Seat != observer {
		if d.member, err = newMember(c, config); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// Apply takes the time and contributions of a final block. Call it once for
// every block of the epoch, in order, even for those with no contributions.
//
// It skips what Wants would refuse. A contribution that is wanted but invalid
// has no effect, except that it uses up its seat's turn in the phase.
func (d *DKG) Apply(blockTime time.Time, contributions []Contribution) {
	if d.result != nil {
		return
	}
	if d.started {
		d.blocksSince++
	} else {
		d.started, d.phaseBegan = true, blockTime
	}
	for _, contribution := range contributions {
		if payload, ok := d.attempt.unseal(contribution); ok {
			// The block is final, so an invalid message can only be passed over.
			_ = d.attempt.receive(d.attempt.positions[contribution.Seat], payload)
		}
	}
	if d.attempt.phaseEnds(d.blocksSince, blockTime.Sub(d.phaseBegan)) {
		d.advance()
		d.phaseBegan, d.blocksSince, d.outgoing = blockTime, 0, nil
	} else if d.attempt.frugal() && d.attempt.phase == cryptov1.Phase_PHASE_DEALING {
		d.attempt.extendRoster(d.blocksSince)
	}
}

func (d *DKG) advance() {
	a := d.attempt
	clear(a.heard)
	switch {
	case a.phase == cryptov1.Phase_PHASE_KEYS:
		a.phase = cryptov1.Phase_PHASE_DEALING
		if a.weighted() {
			a.openRoster()
		}
	case !a.enoughDealers():
		d.attempt = a.retry()
	case a.phase == cryptov1.Phase_PHASE_DEALING:
		a.phase = cryptov1.Phase_PHASE_COMPLAINTS
	default:
		d.finish()
	}
}

func (d *DKG) finish() {
	a := d.attempt
	commitments := a.rowCommitments()
	var secrets []kyber.Scalar
	if d.member != nil {
		secrets = d.member.shares(a, commitments)
	}
	d.result = newThresholdKey(a.committee, commitments, secrets)
	a.phase, a.dealings, d.member = cryptov1.Phase_PHASE_DONE, nil, nil
}

// Outgoing returns the body of this member's contribution to the current phase,
// or nil if it is on the chain or none is due. Within a phase, every call
// returns the same slice, which the caller must not change.
func (d *DKG) Outgoing() []byte {
	if d.member == nil || !d.attempt.due(d.member.position) {
		return nil
	}
	if d.outgoing == nil {
		d.outgoing = d.member.message(d.attempt)
	}
	return d.outgoing
}

// Wants reports whether a contribution is worth a place in a block: it is for
// the current attempt and phase, within size, and its seat has a turn and none
// on the chain for this phase. It does no curve arithmetic.
func (d *DKG) Wants(contribution Contribution) bool {
	_, ok := d.attempt.unseal(contribution)
	return ok
}

// Phase returns "keys", "dealing", "complaints" or "done". It goes back to
// "keys" when an attempt ends with too few qualified dealers.
func (d *DKG) Phase() string {
	switch d.attempt.phase {
	case cryptov1.Phase_PHASE_KEYS:
		return "keys"
	case cryptov1.Phase_PHASE_DEALING:
		return "dealing"
	case cryptov1.Phase_PHASE_COMPLAINTS:
		return "complaints"
	default:
		return "done"
	}
}

// Result returns the key, or nil until the DKG is done.
func (d *DKG) Result() *ThresholdKey {
	return d.result
}

// EncryptionKeys returns for each seat its latest valid published key, else its
// carried key, else nil. These are the keys to carry into the next epoch.
func (d *DKG) EncryptionKeys() [][]byte {
	keys := make([][]byte, len(d.attempt.keys))
	for position, key := range d.attempt.keys {
		if key != nil {
			keys[d.attempt.seats[position]] = curve.Encode(key)
		}
	}
	return keys
}
