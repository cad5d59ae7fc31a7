package engine

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// The journal is compacted once it has grown by either.
const (
	compactBytes   = 32 << 20
	compactEntries = 1024
)

// voteLog keeps the journal. With each vote it writes the block and its payload:
// a certificate promises that honest voters hold them, even if all crash at once.
type voteLog struct {
	era     *era
	journal *store.Journal
	// held is the journal's content, and unwritten what joins it with the next vote.
	held, unwritten nodepb.JournalRecord
	compactedSize   int64
}

// openVoteLog adds the journal's content to stored, and its payloads to the pool.
func openVoteLog(path string, r *era, stored *consensus.Stored) (*voteLog, error) {
	journal, record, err := store.OpenJournal(path)
	if err != nil {
		return nil, err
	}
	log := &voteLog{era: r, journal: journal, held: *record}
	stored.Certified = append(stored.Certified, record.Certified...)
	stored.Voted, stored.Voting = record.Voted, record.Voting
	for _, held := range record.Payloads {
		var content pb.Payload
		if err := content.Unmarshal(held.Payload); err != nil {
			return log, fmt.Errorf("%s: %w: %w", path, store.ErrDamaged, err)
		}
		payload, err := abci.NewPayload(&content, nil)
		if err != nil {
			return log, err
		}
		r.payloads.restore(held.Height, payload)
	}
	return log, nil
}

// record returns once it is safe to send the output's messages (rule 6).
func (l *voteLog) record(out consensus.Output) error {
	l.unwritten.Certified = append(l.unwritten.Certified, out.Certified...)
	for _, block := range out.Voted {
		if err := l.addVoted(block); err != nil {
			return err
		}
	}
	if out.Voting == nil {
		return nil
	}
	l.unwritten.Voting = out.Voting
	if err := l.journal.Append(&l.unwritten); err != nil {
		return err
	}
	l.merge()
	return nil
}

func (l *voteLog) addVoted(block *pb.Block) error {
	if slices.Contains(l.held.Voted, block) || slices.Contains(l.unwritten.Voted, block) {
		return nil
	}
	l.unwritten.Voted = append(l.unwritten.Voted, block)
	h := block.Header
	if len(h.PayloadHash) == 0 || h.PayloadHeight <= l.era.cfg.Driver.Progress().Height {
		return nil
	}
	payload := l.era.payloads.get(keyOf(h))
	if payload == nil {
		return fmt.Errorf("about to vote for block %d without its payload", h.Height)
	}
	l.unwritten.Payloads = append(l.unwritten.Payloads, &nodepb.HeldPayload{Height: h.PayloadHeight, Payload: payload.Encoded})
	return nil
}

func (l *voteLog) merge() {
	l.held.Certified = append(l.held.Certified, l.unwritten.Certified...)
	l.held.Voted = append(l.held.Voted, l.unwritten.Voted...)
	executed := l.era.cfg.Driver.Progress().Height
	l.held.Payloads = slices.DeleteFunc(append(l.held.Payloads, l.unwritten.Payloads...), func(p *nodepb.HeldPayload) bool {
		return p.Height <= executed
	})
	if l.unwritten.Voting != nil {
		l.held.Voting = l.unwritten.Voting
	}
	l.unwritten = nodepb.JournalRecord{}
}

// compactIfLong drops what the chain store and CometBFT's block store now hold.
func (l *voteLog) compactIfLong(s consensus.Status) error {
	if l.journal.Size()-l.compactedSize < compactBytes && len(l.held.Certified)+len(l.unwritten.Certified) < compactEntries {
		return nil
	}
	if err := l.era.chain.Sync(); err != nil {
		return err
	}
	l.merge()
	settled := func(b *pb.Block) bool { return b.Header.Height <= s.Final.Height || b.Header.Epoch < s.Epoch.Number() }
	l.held.Certified = slices.DeleteFunc(l.held.Certified, func(e *pb.ChainEntry) bool { return settled(e.Block) })
	l.held.Voted = slices.DeleteFunc(l.held.Voted, settled)
	l.held.Payloads = slices.DeleteFunc(l.held.Payloads, func(p *nodepb.HeldPayload) bool {
		return !l.era.payloads.holds(p.Height, func(held *abci.Payload) bool { return bytes.Equal(held.Encoded, p.Payload) })
	})
	err := l.journal.Replace(&l.held)
	l.compactedSize = l.journal.Size()
	return err
}
