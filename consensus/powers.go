package consensus

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// stake is the powers at one height, with what follows from them.
type stake struct {
	*quorum.Powers
	// keyHolds says that the epoch's shares still stand for a quorum.
	keyHolds bool
}

// scale weighs the certificates of one height.
type scale struct {
	quorum.Rule
	keyHolds bool
}

func scaleOf(earlier, current stake) scale {
	return scale{quorum.Rule{Earlier: earlier.Powers, Current: current.Powers}, earlier.keyHolds && current.keyHolds}
}

// stakeOf checks powers that are to count in this epoch. They stay near the committee's,
// so that a verifier who knows only those can believe a quorum by these.
func (e *Epoch) stakeOf(each []int64) (stake, error) {
	switch {
	case e.rules.BySeats:
		return stake{}, errors.New("powers cannot change where each seat has one vote")
	case len(each) != len(e.keys):
		return stake{}, fmt.Errorf("%d powers for %d seats", len(each), len(e.keys))
	case slices.Equal(each, e.opening.Each()):
		return e.opening, nil
	}
	powers, err := quorum.NewPowers(each, e.chain.FaultModel.divisor())
	if err != nil {
		return stake{}, err
	}
	if !powers.Near(e.opening.Powers) {
		return stake{}, errors.New("too much of the stake has moved since the epoch began")
	}
	return stake{powers, e.shares.Holds(each)}, nil
}

// Admits reports whether powers, by seat, may count in this epoch, and if so
// whether its threshold key is valid under them. Otherwise they need a new epoch.
func (e *Epoch) Admits(powers []int64) (admitted, keyHolds bool) {
	s, err := e.stakeOf(powers)
	return err == nil, s.keyHolds
}

// PowerChanges returns what a header says to get from one list of powers to another as long.
func PowerChanges(from, to []int64) []*pb.PowerChange {
	var changes []*pb.PowerChange
	for seat, power := range to {
		if power != from[seat] {
			changes = append(changes, &pb.PowerChange{Seat: uint32(seat), Power: power})
		}
	}
	return changes
}

func (e *Epoch) changed(s stake, changes []*pb.PowerChange) (stake, error) {
	if len(changes) == 0 {
		return s, nil
	}
	each := slices.Clone(s.Each())
	if err := applyChanges(each, changes); err != nil {
		return stake{}, err
	}
	return e.stakeOf(each)
}

func applyChanges(each []int64, changes []*pb.PowerChange) error {
	for i, c := range changes {
		if c.Seat >= uint32(len(each)) || i > 0 && c.Seat <= changes[i-1].Seat || c.Power == each[c.Seat] {
			return fmt.Errorf("the power change of seat %d is out of order, out of range or no change", c.Seat)
		}
		each[c.Seat] = c.Power
	}
	return nil
}

// outlook holds the powers from one height below a block to two above it. A header
// changes those two heights on, where it is final, so all rivals there are weighed alike.
type outlook [4]stake

func (e *Epoch) openingOutlook() outlook { return outlook{e.opening, e.opening, e.opening, e.opening} }

// scale returns the scale of the block's own height, or of one of the next two.
func (o outlook) scale(above uint64) scale { return scaleOf(o[above], o[above+1]) }

// advance returns the outlook of a child.
func (e *Epoch) advance(o outlook, child *pb.Header) (outlook, error) {
	next, err := e.changed(o[3], child.PowerChanges)
	return outlook{o[1], o[2], o[3], next}, err
}

// outlookAfter rebuilds a final block's outlook from its proof. That lacks the height
// below the block, which no certificate above it needs.
func (e *Epoch) outlookAfter(proof *pb.FinalityProof) (outlook, error) {
	own, next, err := e.provenStakes(proof)
	if err != nil {
		return outlook{}, err
	}
	return e.advance(outlook{own, own, own, next}, proof.Header)
}

// powersHash is what a header says of the powers that weigh its certificate.
func (e *Epoch) powersHash(s scale) []byte {
	if s.Earlier.Equal(e.opening.Powers) && s.Current.Equal(e.opening.Powers) {
		return nil
	}
	encoded := make([]byte, 0, 16*len(e.keys))
	for _, power := range slices.Concat(s.Earlier.Each(), s.Current.Each()) {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(power))
	}
	return crypto.Keccak([]byte(powersDomain), encoded)
}

// prove returns a finality proof with the powers that a verifier needs.
func prove(h, child *pb.Header, c *pb.Certificate, s scale) *pb.FinalityProof {
	proof := &pb.FinalityProof{Header: h, Child: child, Certificate: c}
	if len(child.PowersHash) > 0 {
		proof.Powers = &pb.ProofPowers{Current: s.Current.Each()}
		if !s.Earlier.Equal(s.Current) {
			proof.Powers.Earlier = s.Earlier.Each()
		}
	}
	return proof
}

// provenStakes returns the powers at a proof's two heights, if they are those that its child names.
func (e *Epoch) provenStakes(p *pb.FinalityProof) (earlier, current stake, err error) {
	current = e.opening
	if len(p.Powers.GetCurrent()) > 0 {
		current, err = e.stakeOf(p.Powers.Current)
	}
	if earlier = current; err == nil && len(p.Powers.GetEarlier()) > 0 {
		earlier, err = e.stakeOf(p.Powers.Earlier)
	}
	if err == nil && !bytes.Equal(p.Child.GetPowersHash(), e.powersHash(scaleOf(earlier, current))) {
		err = errors.New("they are not those that its second block names")
	}
	if err != nil {
		err = fmt.Errorf("the proof's powers: %w", err)
	}
	return earlier, current, err
}

// scaleAt returns the scale of a height from the final block's to two above it.
func (m *Machine) scaleAt(height uint64) scale {
	return m.blocks.outlook.scale(height - m.blocks.final.height())
}

// scale returns the scale of the current height.
func (m *Machine) scale() scale { return m.scaleAt(m.height()) }

// checkPowers checks what a child of the tip says of powers.
func (m *Machine) checkPowers(h *pb.Header) (err error) {
	if !bytes.Equal(h.PowersHash, m.epoch.powersHash(m.scale())) {
		return errors.New("the block names the wrong powers")
	}
	if len(h.PowerChanges) == 0 {
		return nil
	}
	if len(h.PayloadHash) == 0 {
		return errors.New("a block without a payload changes powers")
	}
	o := m.blocks.outlook
	if m.blocks.tip != m.blocks.final {
		if o, err = m.epoch.advance(o, m.blocks.tip.Header); err != nil {
			return err
		}
	}
	_, err = m.epoch.advance(o, h)
	return err
}
