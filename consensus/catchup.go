package consensus

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxChainEntries bounds the blocks in one [pb.Chain].
const maxChainEntries = 1024

const (
	maxHints  = 128
	hintTries = 3
)

// lagState holds what a node needs to catch up with those ahead of it.
type lagState struct {
	hints []hint
	next  time.Time
	// fetched is the highest certificate if it came in a Chain.
	fetched   *pb.Certificate
	postponed []postponed
	// retry is set when the node has moved, so that postponed messages may now fit.
	retry bool
}

// hint is a peer's unproven word that it stands at a position.
type hint struct {
	peer  Peer
	at    pb.Position
	tries int
}

// Hint tells the machine where a peer claims to stand.
func (m *Machine) Hint(now time.Time, from Peer, at pb.Position) {
	m.now = now
	if m.succeeds(at) {
		m.behind(from, at)
	}
}

// behind plans a fetch, after a moment in which the missing message may still arrive.
func (m *Machine) behind(from Peer, at pb.Position) {
	if from == "" {
		return
	}
	if i := slices.IndexFunc(m.lag.hints, func(h hint) bool { return h.peer == from }); i >= 0 {
		m.lag.hints[i] = hint{from, at, hintTries}
	} else {
		m.dropStaleHints()
		if len(m.lag.hints) == maxHints {
			m.lag.hints = slices.Delete(m.lag.hints, 0, 1)
		}
		m.lag.hints = append(m.lag.hints, hint{from, at, hintTries})
	}
	if m.lag.next.IsZero() {
		m.lag.next = m.now.Add(m.cfg.Timing.Timeout / 30)
	}
}

func (m *Machine) dropStaleHints() {
	m.lag.hints = slices.DeleteFunc(m.lag.hints, func(h hint) bool { return h.tries == 0 || !m.succeeds(h.at) })
	if len(m.lag.hints) == 0 {
		m.lag.next = time.Time{}
	}
}

// fetch asks the peers ahead in turn, so that a liar costs one short wait.
func (m *Machine) fetch() {
	m.dropStaleHints()
	if len(m.lag.hints) == 0 {
		return
	}
	h := m.lag.hints[0]
	h.tries--
	m.lag.hints = append(m.lag.hints[1:], h)
	m.lag.next = m.now.Add(m.cfg.Timing.Timeout / 6)
	m.out.Fetch = append(m.out.Fetch, Fetch{h.peer, &pb.ChainRequest{
		From: m.blocks.final.height() + 1, BlockHash: m.blocks.orphan.GetBlockHash(),
	}})
}

// onChain takes in a peer's blocks. Each needs a certificate, or must be the
// block of one that is already held.
func (m *Machine) onChain(from Peer, chain *pb.Chain) error {
	entries := chain.GetEntries()
	if len(entries) > maxChainEntries {
		return fmt.Errorf("a chain of %d blocks is above the limit of %d", len(entries), maxChainEntries)
	}
	blocks := make([]*block, len(entries))
	for i, entry := range entries {
		if err := checkBlockForm(entry.Block); err != nil {
			return fmt.Errorf("chain: %w", err)
		}
		blocks[i] = newBlock(entry.Block)
	}
	before := m.position()
	vouched := m.vouched(entries, blocks)
	for i, b := range blocks {
		if err := m.takeBlock(b, certificateAt(entries, i), i < vouched); err != nil {
			return fmt.Errorf("chain: block %d: %w", b.height(), err)
		}
	}
	if m.position() != before {
		m.lag.fetched = m.blocks.high
		if i := slices.IndexFunc(m.lag.hints, func(h hint) bool { return h.peer == from }); i >= 0 {
			useful := hint{from, m.lag.hints[i].at, hintTries}
			m.lag.hints = slices.Insert(slices.Delete(m.lag.hints, i, i+1), 0, useful)
			m.lag.next = m.now
		}
	}
	return nil
}

func certificateAt(entries []*pb.ChainEntry, i int) *pb.Certificate {
	if entries[i].Certificate == nil && i+1 < len(entries) {
		return entries[i+1].Block.Header.ParentCertificate
	}
	return entries[i].Certificate
}

// vouched returns how many leading entries need no check of their own: a valid
// certificate covers, by hash, the certificates embedded in its block's ancestors.
func (m *Machine) vouched(entries []*pb.ChainEntry, blocks []*block) int {
	last := 0
	for last+1 < len(blocks) && entries[last].Certificate == nil && blocks[last+1].childOf(blocks[last]) &&
		blocks[last+1].Header.Epoch == m.epoch.Number() && certificateAt(entries, last+1) != nil {
		last++
	}
	if last < 2 {
		return 0
	}
	c := certificateAt(entries, last)
	s, known := m.scaleOfLast(blocks[:last+1])
	if !known || !certifies(c, blocks[last].height(), blocks[last].hash) || m.epoch.verifyCertificate(c, s) != nil {
		return 0 // perhaps under a key that these blocks announce
	}
	return last
}

// scaleOfLast follows the power changes of a run that is not verified yet. A quorum by
// powers that the epoch admits holds an honest member, who has checked the hash of them.
func (m *Machine) scaleOfLast(run []*block) (_ scale, known bool) {
	t := &m.blocks
	if run[0].childOf(t.tip) && t.tip != t.final {
		run = append([]*block{t.tip}, run...)
	}
	first := slices.IndexFunc(run, func(b *block) bool { return b.childOf(t.final) })
	if first < 0 || len(run)-first < 3 {
		return scale{}, false
	}
	// Only the last two lists are weighed, since nobody has signed for the work yet.
	run, each := run[first:], slices.Clone(t.outlook[3].Each())
	for _, b := range run[:len(run)-3] {
		if applyChanges(each, b.Header.PowerChanges) != nil {
			return scale{}, false
		}
	}
	earlier, current, err := m.epoch.opening, m.epoch.opening, error(nil)
	if !m.epoch.rules.BySeats {
		if earlier, err = m.epoch.stakeOf(each); err == nil {
			current, err = m.epoch.changed(earlier, run[len(run)-3].Header.PowerChanges)
		}
	}
	s := scaleOf(earlier, current)
	return s, err == nil && bytes.Equal(run[len(run)-1].Header.PowersHash, m.epoch.powersHash(s))
}

func (m *Machine) takeBlock(b *block, c *pb.Certificate, vouched bool) error {
	if b.Header.Epoch != m.epoch.Number() || b.height() <= m.blocks.final.height() {
		return nil
	}
	if !certifies(c, b.height(), b.hash) {
		if bytes.Equal(m.blocks.orphan.GetBlockHash(), b.hash) && m.blocks.add(b) {
			m.adoptOrphan()
		}
		return nil
	}
	if m.blocks.get(b.Header.ParentHash) == nil || !m.checkable(b.Header.Epoch, b.height()) {
		return nil
	}
	if m.blocks.get(b.hash) != nil && !m.succeeds(positionOf(c)) {
		return nil
	}
	if !vouched {
		if err := m.verify(c); err != nil {
			return err
		}
	}
	if m.blocks.add(b) {
		m.lag.retry = true
		m.adopt(c, "")
		m.adoptOrphan()
	}
	return nil
}
