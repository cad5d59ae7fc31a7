// Package bridge carries a node over blocks that its consensus chain does not hold:
// those that CometBFT made. Their commits prove them, and show where LinSBFT took over,
// and in which protocol version.
package bridge

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/swap"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	watchInterval = 125 * time.Millisecond
	logInterval   = 5 * time.Second
)

// Driver verifies and executes CometBFT blocks.
type Driver interface {
	Progress() *chain.Progress
	Verify(*nodepb.CommittedBlock) (*swap.Committed, error)
	Import(*swap.Committed) error
}

// Config is what a bridge works with.
type Config struct {
	Driver Driver
	Peers  *peers.Table
	Sender interface {
		Ask(to p2p.ID, request *nodepb.Packet) bool
	}
	Drop  func(p2p.ID, error)
	Board interface {
		View() *view.View
		SetCatchingUp(bool) bool
	}
	Timeout time.Duration
	Logger  log.Logger
}

// Bridge runs on one goroutine at a time. Others may call Awaits and Deliver.
type Bridge struct {
	cfg Config
	// open is nil unless the bridge waits for an answer.
	open atomic.Pointer[request]
}

type request struct {
	to     p2p.ID
	answer chan []*nodepb.CommittedBlock
}

// New returns a bridge that has asked for nothing.
func New(cfg Config) *Bridge { return &Bridge{cfg: cfg} }

// Awaits reports whether a peer's blocks are worth decoding.
func (b *Bridge) Awaits(from p2p.ID) bool {
	open := b.open.Load()
	return open != nil && open.to == from
}

// Deliver takes a peer's blocks, if they are awaited. It never blocks.
func (b *Bridge) Deliver(from p2p.ID, blocks []*nodepb.CommittedBlock) {
	if open := b.open.Load(); open != nil && open.to == from && b.open.CompareAndSwap(open, nil) {
		open.answer <- blocks
	}
}

// FoundError ends the work on a consensus chain. The first block is verified, and the rest follow it.
type FoundError struct {
	from  p2p.ID
	first *swap.Committed
	rest  []*nodepb.CommittedBlock
}

func (*FoundError) Error() string { return "a peer has blocks from outside this consensus chain" }

// Await returns a [FoundError] once a peer has proved such a block. Until then consensus
// goes on, so that a peer's word alone disturbs nothing.
func (b *Bridge) Await(ctx context.Context) error {
	progress, since := b.cfg.Driver.Progress(), time.Now()
	for tasks.Sleep(ctx, watchInterval) {
		if p := b.cfg.Driver.Progress(); p != progress {
			progress, since = p, time.Now()
		}
		// A chain that has made blocks is only left once it has stopped making them.
		if progress.Height > progress.Origin && time.Since(since) < b.cfg.Timeout {
			continue
		}
		if found := b.ask(ctx, b.cfg.Board.View().Certificate != nil, ""); found != nil {
			return found
		}
	}
	return nil
}

// ask asks one peer with another origin for the block that would move this node towards it.
// If only is empty, that may be any peer.
func (b *Bridge) ask(ctx context.Context, certified bool, only p2p.ID) *FoundError {
	at, now := b.cfg.Driver.Progress(), time.Now()
	begun := at.Height > at.Origin
	candidates := b.cfg.Peers.Matching(func(p peers.Peer) bool {
		s := p.Status
		if s == nil || peers.Shares(s, origin.Of(at)) || begun && s.Origin <= at.Origin || p.Doubted(now) || only != "" && p.ID != only {
			return false
		}
		return s.Executed > at.Height && s.Base <= at.Height+1 ||
			!begun && !certified && s.Origin == at.Height-1 && s.Executed == at.Height
	})
	if len(candidates) == 0 {
		return nil
	}
	source := slices.MinFunc(candidates, peers.ByDoubt)
	blocks := b.requestBlocks(ctx, source.ID, min(at.Height+1, source.Status.Executed))
	if len(blocks) > 0 {
		first, err := b.cfg.Driver.Verify(blocks[0])
		if first != nil {
			return &FoundError{source.ID, first, blocks[1:]}
		}
		if err != nil {
			b.cfg.Drop(source.ID, err)
		}
	}
	b.cfg.Peers.Doubt(source.ID, time.Now(), b.cfg.Timeout)
	return nil
}

func (b *Bridge) requestBlocks(ctx context.Context, from p2p.ID, height int64) []*nodepb.CommittedBlock {
	open := &request{from, make(chan []*nodepb.CommittedBlock, 1)}
	b.open.Store(open)
	defer b.open.Store(nil)
	b.cfg.Sender.Ask(from, &nodepb.Packet{Sum: &nodepb.Packet_BlocksRequest{BlocksRequest: height}})
	select {
	case blocks := <-open.answer:
		return blocks
	case <-time.After(max(3*b.cfg.Timeout, 5*time.Second)):
	case <-ctx.Done():
	}
	return nil
}

// Import executes such blocks until no peer with another origin has more.
func (b *Bridge) Import(ctx context.Context, found *FoundError) error {
	b.cfg.Board.SetCatchingUp(true)
	defer b.cfg.Board.SetCatchingUp(false)
	for logged := (time.Time{}); found != nil && ctx.Err() == nil; found = b.askAfter(ctx, found.from) {
		if time.Since(logged) > logInterval {
			logged = time.Now()
			b.cfg.Logger.Info("Fetching CometBFT blocks", "height", b.cfg.Driver.Progress().Height+1,
				"target", b.cfg.Peers.Status(found.from).GetOrigin())
		}
		if err := b.importBatch(found); err != nil {
			return err
		}
	}
	p := b.cfg.Driver.Progress()
	b.cfg.Logger.Info("Joining consensus", "height", p.Height, "origin", p.Origin, "origin_version", p.OriginVersion)
	return ctx.Err()
}

// askAfter falls back on the peer that last delivered, so that no other can end an import.
func (b *Bridge) askAfter(ctx context.Context, last p2p.ID) *FoundError {
	if found := b.ask(ctx, false, ""); found != nil {
		return found
	}
	return b.ask(ctx, false, last)
}

func (b *Bridge) importBatch(found *FoundError) error {
	for next, rest := found.first, found.rest; next != nil; rest = rest[1:] {
		if err := b.cfg.Driver.Import(next); err != nil {
			return err
		}
		if len(rest) == 0 || peers.Shares(b.cfg.Peers.Status(found.from), origin.Of(b.cfg.Driver.Progress())) {
			break
		}
		var err error
		if next, err = b.cfg.Driver.Verify(rest[0]); err != nil {
			b.cfg.Drop(found.from, err)
		}
	}
	return nil
}
