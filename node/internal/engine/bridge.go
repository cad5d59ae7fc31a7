package engine

import (
	"context"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/node/internal/network"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// The bridge carries a node over blocks that its consensus chain does not hold:
// those that CometBFT made. Their commits prove them, and show where LinSBFT took over.

type bridgedBlocks struct {
	from   p2p.ID
	blocks []*nodepb.CommittedBlock
}

// foreignBlocks ends an era. The first block is verified, and the rest follow it.
type foreignBlocks struct {
	from  p2p.ID
	first *abci.Committed
	rest  []*nodepb.CommittedBlock
}

func (*foreignBlocks) Error() string { return "a peer has blocks from outside this consensus chain" }

// awaitForeign returns once a peer has proved such a block. Until then consensus
// goes on, so that a peer's word alone disturbs nothing.
func (e *Engine) awaitForeign(ctx context.Context) error {
	if e.cfg.Pipelined {
		return nil
	}
	progress, since := e.cfg.Driver.Progress(), time.Now()
	for sleep(ctx, housekeepingInterval/2) {
		if p := e.cfg.Driver.Progress(); p != progress {
			progress, since = p, time.Now()
		}
		// A chain that has made blocks is only left once it has stopped making them.
		if progress.Height > progress.Origin && time.Since(since) < e.cfg.Timing.Timeout {
			continue
		}
		if found := e.askForeign(ctx, e.View().Certificate != nil); found != nil {
			return found
		}
	}
	return nil
}

// askForeign asks one peer with another origin for the block that would move this node towards it.
func (e *Engine) askForeign(ctx context.Context, certified bool) *foreignBlocks {
	at, now := e.cfg.Driver.Progress(), time.Now()
	begun := at.Height > at.Origin
	candidates := e.peers.matching(func(p *peer) bool {
		s := p.status
		if s == nil || s.Origin == at.Origin || begun && s.Origin < at.Origin || now.Before(p.doubtedUntil) {
			return false
		}
		return s.Executed > at.Height && s.Base <= at.Height+1 ||
			!begun && !certified && s.Origin == at.Height-1 && s.Executed == at.Height
	})
	if len(candidates) == 0 {
		return nil
	}
	source := candidates[0]
	blocks := e.requestBlocks(ctx, source.id, min(at.Height+1, source.status.Executed))
	if len(blocks) > 0 {
		first, err := e.cfg.Driver.Verify(blocks[0])
		if first != nil {
			return &foreignBlocks{source.id, first, blocks[1:]}
		}
		if err != nil {
			e.cfg.Network.Drop(source.id, err)
		}
	}
	e.peers.with(source.id, func(p *peer) { p.doubtedUntil = time.Now().Add(e.cfg.Timing.Timeout) })
	return nil
}

func (e *Engine) requestBlocks(ctx context.Context, from p2p.ID, height int64) []*nodepb.CommittedBlock {
	select {
	case <-e.bridged: // an answer that came too late
	default:
	}
	e.sendPeer(from, network.Sync, &nodepb.Packet{Sum: &nodepb.Packet_BlocksRequest{BlocksRequest: height}})
	for timeout := time.After(max(3*e.cfg.Timing.Timeout, 5*time.Second)); ; {
		select {
		case answer := <-e.bridged:
			if answer.from == from {
				return answer.blocks
			}
		case <-timeout:
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}

// importForeign executes such blocks until no peer with another origin has more.
func (e *Engine) importForeign(ctx context.Context, found *foreignBlocks) error {
	e.catchingUp.Store(true)
	defer e.catchingUp.Store(false)
	for logged := (time.Time{}); found != nil && ctx.Err() == nil; found = e.askForeign(ctx, false) {
		if time.Since(logged) > logInterval {
			logged = time.Now()
			e.cfg.Logger.Info("Fetching CometBFT blocks", "height", e.cfg.Driver.Progress().Height+1,
				"target", e.peers.status(found.from).GetOrigin())
		}
		if err := e.importBatch(found); err != nil {
			return err
		}
	}
	p := e.cfg.Driver.Progress()
	e.cfg.Logger.Info("Joining consensus", "height", p.Height, "origin", p.Origin)
	return ctx.Err()
}

func (e *Engine) importBatch(found *foreignBlocks) error {
	for next, rest := found.first, found.rest; next != nil; rest = rest[1:] {
		if err := e.cfg.Driver.Import(next); err != nil {
			return err
		}
		if len(rest) == 0 || e.cfg.Driver.Progress().Origin == e.peers.status(found.from).GetOrigin() {
			break
		}
		var err error
		if next, err = e.cfg.Driver.Verify(rest[0]); err != nil {
			e.cfg.Network.Drop(found.from, err)
		}
	}
	return nil
}
