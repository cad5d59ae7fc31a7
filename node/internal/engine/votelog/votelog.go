// Package votelog puts each vote on disk before it leaves.
package votelog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/libs/log"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// The journal is compacted once it has grown by either.
const (
	compactBytes   = 32 << 20
	compactEntries = 1024
)

// Pool holds the payloads that wait for execution.
type Pool interface {
	Get(payloads.Key) *chain.Payload
	Holds(height int64, encoded []byte) bool
	Restore(height int64, payload *chain.Payload)
}

// Config is what a log works with.
type Config struct {
	Path string
	// OriginVersion is the protocol version in which the consensus chain starts.
	OriginVersion uint32
	// Address is this node's key, and Seated says that it is in the committee.
	Address []byte
	Seated  bool
	// Epoch returns nil if an epoch is not stored.
	Epoch    func(number uint64) (*consensus.Epoch, error)
	Payloads Pool
	// Executed returns the ABCI height that CometBFT's block store holds.
	Executed func() int64
	// SyncChain makes the final blocks durable.
	SyncChain func() error
	Logger    log.Logger
}

// Log keeps the journal. With each vote it writes the block and its payload:
// a certificate promises that honest voters hold them, even if all crash at once.
// It is not safe for concurrent use.
type Log struct {
	cfg     Config
	journal *store.Journal
	// held is the journal's content, and unwritten what joins it with the next vote.
	held, unwritten nodepb.JournalRecord
	compactedSize   int64
}

// Open adds the journal's content to stored, and its payloads to the pool.
func Open(cfg Config, stored *consensus.Stored) (*Log, error) {
	journal, record, err := openOwn(cfg)
	if err != nil {
		return nil, err
	}
	stored.Certified = append(stored.Certified, record.Certified...)
	stored.Voted, stored.Voting = record.Voted, record.Voting
	for _, held := range record.Payloads {
		payload, err := decode(held)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w: %w", cfg.Path, store.ErrDamaged, err), journal.Close())
		}
		cfg.Payloads.Restore(held.Height, payload)
	}
	return &Log{cfg: cfg, journal: journal, held: *record}, nil
}

func decode(held *nodepb.HeldPayload) (*chain.Payload, error) {
	var content pb.Payload
	if err := content.Unmarshal(held.Payload); err != nil {
		return nil, err
	}
	return chain.NewPayload(&content, nil)
}

// Votes returns what the journal holds of this validator's own votes.
func (l *Log) Votes() ([]*pb.Block, *pb.VotingState) { return l.held.Voted, l.held.Voting }

// Close closes the journal.
func (l *Log) Close() error { return l.journal.Close() }

// Record returns once it is safe to send the output's messages (rule 6).
func (l *Log) Record(out consensus.Output) error {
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

func (l *Log) addVoted(block *pb.Block) error {
	if slices.Contains(l.held.Voted, block) || slices.Contains(l.unwritten.Voted, block) {
		return nil
	}
	l.unwritten.Voted = append(l.unwritten.Voted, block)
	h := block.Header
	if len(h.PayloadHash) == 0 || h.PayloadHeight <= l.cfg.Executed() {
		return nil
	}
	payload := l.cfg.Payloads.Get(payloads.KeyOf(h))
	if payload == nil {
		return fmt.Errorf("about to vote for block %d without its payload", h.Height)
	}
	l.unwritten.Payloads = append(l.unwritten.Payloads, &nodepb.HeldPayload{Height: h.PayloadHeight, Payload: payload.Encoded})
	return nil
}

func (l *Log) merge() {
	l.held.Certified = append(l.held.Certified, l.unwritten.Certified...)
	l.held.Voted = append(l.held.Voted, l.unwritten.Voted...)
	executed := l.cfg.Executed()
	l.held.Payloads = slices.DeleteFunc(append(l.held.Payloads, l.unwritten.Payloads...), func(p *nodepb.HeldPayload) bool {
		return p.Height <= executed
	})
	if l.unwritten.Voting != nil {
		l.held.Voting = l.unwritten.Voting
	}
	l.unwritten = nodepb.JournalRecord{}
}

// CompactIfLong drops what the chain store and CometBFT's block store now hold.
func (l *Log) CompactIfLong(s consensus.Status) error {
	if l.journal.Size()-l.compactedSize < compactBytes && len(l.held.Certified)+len(l.unwritten.Certified) < compactEntries {
		return nil
	}
	if err := l.cfg.SyncChain(); err != nil {
		return err
	}
	l.merge()
	settled := func(b *pb.Block) bool { return b.Header.Height <= s.Final.Height || b.Header.Epoch < s.Epoch.Number() }
	l.held.Certified = slices.DeleteFunc(l.held.Certified, func(e *pb.ChainEntry) bool { return settled(e.Block) })
	l.held.Voted = slices.DeleteFunc(l.held.Voted, settled)
	l.held.Payloads = slices.DeleteFunc(l.held.Payloads, func(p *nodepb.HeldPayload) bool {
		return !l.cfg.Payloads.Holds(p.Height, p.Payload)
	})
	err := l.journal.Replace(&l.held)
	l.compactedSize = l.journal.Size()
	return err
}
