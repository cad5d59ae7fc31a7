package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// contributionBudget is what a leader aims to send of DKG messages, to all members together.
	contributionBudget = 1 << 20
	// leastContributions fit a block whatever their size, so that a phase fits its window.
	leastContributions = 3
)

// keyState is a member's part in the epoch's DKG. Other nodes only read the
// announced group key off the chain.
type keyState struct {
	dkg KeyGen
	key ThresholdKey
	// doneAt is the height of the final block that completed the DKG.
	doneAt uint64
	own    *pb.Contribution
	// pool holds each seat's latest message, for when this node leads.
	pool map[uint32]*pb.Contribution
	// distrusted holds the height from which a seat's shares count again.
	distrusted map[uint32]uint64
}

func (m *Machine) startKeyGen() {
	m.keys = keyState{pool: map[uint32]*pb.Contribution{}, distrusted: map[uint32]uint64{}}
	if m.seat < 0 || m.epoch.rules.ListedOnly {
		return
	}
	request := KeyGenRequest{
		Epoch: m.epoch.Number(), Context: m.epoch.contributionBytes(nil), Seed: m.epoch.keyGenSeed(),
		N: len(m.epoch.keys), F: m.epoch.Faults(), Seat: m.seat, Shares: m.epoch.shares,
	}
	for _, member := range m.epoch.Committee() {
		request.CarriedKeys = append(request.CarriedKeys, member.EncryptionKey)
	}
	dkg, err := m.cfg.Chain.Scheme.NewKeyGen(request)
	if err != nil {
		m.seat = -1
		m.fail(fmt.Errorf("starting the DKG of epoch %d: %w", request.Epoch, err))
		return
	}
	m.keys.dkg = dkg
}

// keyGenSeed takes in the latest threshold signature, so that members cannot foresee their places in the DKG.
func (e *Epoch) keyGenSeed() []byte {
	if e.Version() == Version {
		return e.Opening().Seed
	}
	return crypto.NextSeed(e.Opening().Seed, e.Opening().ParentCertificate.GetThresholdSignature())
}

func (m *Machine) keyGenRunning() bool { return m.keys.dkg != nil && m.keys.key == nil }

func (m *Machine) redoKeyGen(history iter.Seq2[*pb.Block, error]) error {
	if history == nil || !m.keyGenRunning() {
		return nil
	}
	for b, err := range history {
		if err != nil {
			return fmt.Errorf("redoing the DKG of epoch %d: %w", m.epoch.Number(), err)
		}
		if m.applyKeyGen(b); !m.keyGenRunning() {
			break
		}
	}
	return nil
}

func (m *Machine) applyKeyGen(b *pb.Block) {
	if !m.keyGenRunning() {
		return
	}
	contributions := make([]crypto.Contribution, len(b.Body.GetContributions()))
	for i, c := range b.Body.GetContributions() {
		contributions[i] = unsigned(c)
	}
	m.keys.dkg.Apply(time.Unix(0, b.Header.Time), contributions)
	if key := m.keys.dkg.Key(); key != nil {
		m.keys.key, m.keys.doneAt, m.keys.pool, m.keys.own = key, b.Header.Height, nil, nil
	}
}

func unsigned(c *pb.Contribution) crypto.Contribution {
	return crypto.Contribution{Seat: int(c.Seat), Body: c.Body}
}

// keyToAnnounce returns the group key at the first height whose voters all know
// that the DKG is done.
func (m *Machine) keyToAnnounce() []byte {
	if m.keys.key == nil || m.height() != m.keys.doneAt+2 {
		return nil
	}
	return m.keys.key.GroupKey()
}

func (m *Machine) thresholdKey(height uint64) ThresholdKey {
	if !m.epoch.thresholdAt(height) || !m.scaleAt(height).keyHolds {
		return nil
	}
	return m.keys.key
}

func (m *Machine) encryptionKey(address []byte) []byte {
	if seat := m.epoch.Seat(address); seat >= 0 && m.keys.dkg != nil {
		return m.keys.dkg.EncryptionKeys()[seat]
	}
	return nil
}

// ownContribution returns this member's DKG message, unless the tip or the given block holds it.
func (m *Machine) ownContribution(other *block) *pb.Contribution {
	if !m.keyGenRunning() {
		return nil
	}
	body := m.keys.dkg.Outgoing()
	if body == nil {
		return nil
	}
	if !bytes.Equal(body, m.keys.own.GetBody()) {
		m.keys.own = &pb.Contribution{
			Epoch: m.epoch.Number(), Seat: uint32(m.seat), Body: body, Signature: m.sign(m.epoch.contributionBytes(body)),
		}
	}
	if m.blocks.tip.holds(m.keys.own) || other != nil && other.holds(m.keys.own) {
		return nil
	}
	return m.keys.own
}

func (b *block) holds(c *pb.Contribution) bool {
	return slices.ContainsFunc(b.Body.GetContributions(), func(held *pb.Contribution) bool {
		return held.Seat == c.Seat && bytes.Equal(held.Body, c.Body)
	})
}

func (m *Machine) onContribution(c *pb.Contribution) error {
	if c.GetEpoch() != m.epoch.Number() || !m.keyGenRunning() {
		return nil
	}
	if err := m.checkContribution(c); err != nil {
		return err
	}
	// A message of the next phase is kept too: its sender may be a block ahead.
	if old := m.keys.pool[c.Seat]; old == nil || !m.keys.dkg.Wants(unsigned(old)) {
		m.keys.pool[c.Seat] = c
	}
	return nil
}

func (m *Machine) checkContribution(c *pb.Contribution) error {
	if c.Epoch != m.epoch.Number() || len(c.Body) > crypto.MaxContributionBytes {
		return errors.New("a DKG message is oversized or of another epoch")
	}
	if err := m.epoch.checkSignature(c.Seat, m.epoch.contributionBytes(c.Body), c.Signature); err != nil {
		return fmt.Errorf("DKG message: %w", err)
	}
	return nil
}

func (m *Machine) checkContributions(contributions []*pb.Contribution) error {
	for i, c := range contributions {
		if !m.keyGenRunning() {
			return errors.New("the block holds DKG messages after the DKG's end")
		}
		if i > 0 && c.Seat <= contributions[i-1].Seat {
			return errors.New("the block's DKG messages are out of order")
		}
		if err := m.checkContribution(c); err != nil {
			return err
		}
	}
	return nil
}

// pickContributions starts at this node's own seat, so that no seat is always last.
func (m *Machine) pickContributions() []*pb.Contribution {
	if !m.keyGenRunning() {
		return nil
	}
	m.keys.pool[uint32(m.seat)] = m.ownContribution(nil)
	n, size := len(m.epoch.keys), 0
	var picked []*pb.Contribution
	for i := range n {
		c := m.keys.pool[uint32((m.seat+i)%n)]
		if c == nil || !m.keys.dkg.Wants(unsigned(c)) || m.blocks.tip.holds(c) {
			continue
		}
		if size += c.Size(); len(picked) >= leastContributions && size > contributionBudget/n {
			break
		}
		picked = append(picked, c)
	}
	slices.SortFunc(picked, func(a, b *pb.Contribution) int { return int(a.Seat) - int(b.Seat) })
	return picked
}
