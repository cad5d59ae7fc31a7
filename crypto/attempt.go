package crypto

import (
	"fmt"
	"slices"
	"time"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

const (
	// phaseWindow is the block time that a phase allows for a missing member.
	phaseWindow = 10 * time.Second
	// carriedWindow replaces it when the missing members lose only a fresh key.
	carriedWindow = 2 * time.Second
	// phaseBlocks, plus half the committee, is the number of blocks that a
	// phase allows too, so that a few corrupt leaders cannot shut a member out.
	phaseBlocks = 16
)

// attempt is the public state of one pass through the phases. It holds no
// secret and depends only on the applied blocks. Its slices are by position.
type attempt struct {
	*committee
	number uint32
	phase  cryptov1.Phase
	// keys holds the encryption key that stands for each member, or nil.
	keys []kyber.Point
	// awaited marks the members with a valid key or dealing in this attempt.
	awaited []bool
	// heard marks the members with a message, valid or not, in this phase.
	heard []bool
	// dealings holds those of the dealers still qualified, or nil.
	dealings []*dealing
	// cheated marks the dealers disqualified in this attempt or an earlier one.
	// A weighted DKG does not let them deal again.
	cheated []bool
	// roster is set when a weighted attempt reaches its dealing phase.
	roster roster
}

func newAttempt(c *committee, number uint32, keys []kyber.Point) *attempt {
	return &attempt{
		committee: c,
		number:    number,
		phase:     cryptov1.Phase_PHASE_KEYS,
		keys:      keys,
		awaited:   make([]bool, len(keys)),
		heard:     make([]bool, len(keys)),
		dealings:  make([]*dealing, len(keys)),
		cheated:   make([]bool, len(keys)),
	}
}

// retry returns the attempt that follows a failed one.
func (a *attempt) retry() *attempt {
	next := newAttempt(a.committee, a.number+1, a.keys)
	next.cheated = a.cheated
	return next
}

// due reports whether a member has a turn left in the current phase.
func (a *attempt) due(position int) bool {
	switch {
	case a.heard[position] || a.phase == cryptov1.Phase_PHASE_DONE:
		return false
	case a.weighted() && a.phase == cryptov1.Phase_PHASE_DEALING:
		return a.roster.invited[position]
	default:
		// A member with no share has nothing to complain of.
		return a.phase != cryptov1.Phase_PHASE_COMPLAINTS || a.held(position) > 0
	}
}

// scope binds a proof or a cipher to its purpose, this attempt and its parties.
func (a *attempt) scope(purpose string, positions ...int) transcript.Transcript {
	return a.context.Label(purpose).Ints(int(a.number)).Ints(positions...)
}

// receive takes a member's message for the current phase. An invalid one uses
// up the member's turn too, which bounds the work and space that it can waste.
func (a *attempt) receive(sender int, payload []byte) error {
	a.heard[sender] = true
	switch a.phase {
	case cryptov1.Phase_PHASE_KEYS:
		return a.receiveKey(sender, payload)
	case cryptov1.Phase_PHASE_DEALING:
		return a.receiveDealing(sender, payload)
	default:
		return a.receiveVerdict(sender, payload)
	}
}

func (a *attempt) receiveKey(sender int, payload []byte) error {
	var message cryptov1.EncryptionKey
	if err := message.Unmarshal(payload); err != nil {
		return fmt.Errorf("encryption key: %w", err)
	}
	key, err := decodeProvenKey(a.scope("key", sender), message.Key, message.Proof)
	if err != nil {
		return err
	}
	a.keys[sender], a.awaited[sender] = key, true
	return nil
}

// phaseEnds reports whether the phase is over, so many blocks and so much block
// time after it began.
func (a *attempt) phaseEnds(blocks int, elapsed time.Duration) bool {
	members := len(a.seats)
	if a.phase == cryptov1.Phase_PHASE_DEALING {
		// The last to be invited need their time too.
		blocks -= a.roster.patience
	}
	expired := func(window time.Duration) bool {
		return blocks >= phaseBlocks+members/2 && elapsed >= window
	}
	switch a.phase {
	case cryptov1.Phase_PHASE_KEYS:
		window := phaseWindow
		if len(filled(a.keys)) == members {
			window = carriedWindow
		}
		// Going on with too few keys would make a key that cannot sign.
		return a.canSign(func(position int) bool { return a.keys[position] != nil }) &&
			(count(a.heard) == members || expired(window))
	case cryptov1.Phase_PHASE_DEALING:
		// Members that are not awaited may yet make up for missing dealers.
		return expired(phaseWindow) || (a.frugal() || a.heardAwaited()) && a.enoughDealers()
	default:
		// A few quick members must not end the others' chance to complain.
		return expired(phaseWindow) ||
			a.heardAwaited() && a.canSign(func(position int) bool { return a.heard[position] })
	}
}

func (a *attempt) heardAwaited() bool {
	for position, awaited := range a.awaited {
		if awaited && a.due(position) {
			return false
		}
	}
	return true
}

// enoughDealers reports whether every row is sure to have an honest dealer.
func (a *attempt) enoughDealers() bool {
	if a.weighted() {
		return a.quorumQualified()
	}
	return a.rowsQualified()
}

// rowsQualified reports whether every row has t+1 qualified dealers, and so an
// honest one.
func (a *attempt) rowsQualified() bool {
	layout := a.matrix.Shape()
	dealers := make([]int, layout.Rows)
	for _, dealt := range a.qualified() {
		for _, row := range dealt.run {
			dealers[row]++
		}
	}
	return slices.Min(dealers) > layout.Tolerance
}

func (a *attempt) qualified() []*dealing {
	return slices.DeleteFunc(slices.Clone(a.dealings), func(d *dealing) bool { return d == nil })
}

// rowCommitments adds up the qualified dealers' commitments to each row.
func (a *attempt) rowCommitments() []kyber.Point {
	sums := make([]kyber.Point, a.matrix.Shape().Rows)
	for row := range sums {
		sums[row] = a.curve.G2().Point().Null()
	}
	for _, dealt := range a.qualified() {
		for i, row := range dealt.run {
			sums[row].Add(sums[row], dealt.commitments[i])
		}
	}
	return sums
}

func count(marks []bool) int {
	total := 0
	for _, marked := range marks {
		if marked {
			total++
		}
	}
	return total
}
