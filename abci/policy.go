package abci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// keyGenPace spaces the carriers that drive a DKG on an otherwise quiet chain.
const keyGenPace = 100 * time.Millisecond

// pacer notes on the local clock when the tip moved. A leader chooses block
// time, so pacing by that would let it delay the next block.
type pacer struct {
	mu               sync.Mutex
	tip              *pb.Header
	tipAt, payloadAt time.Time
}

func (p *pacer) observe(now time.Time, tip *pb.Header) (tipAt, payloadAt time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tip != nil && tip.PayloadHeight != p.tip.PayloadHeight {
		p.payloadAt = now
	}
	if tip != p.tip {
		p.tip, p.tipAt = tip, now
	}
	return p.tipAt, p.payloadAt
}

func (p *pacer) lastPayload() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.payloadAt
}

// Pace returns the least time between payloads.
func (d *Driver) Pace() time.Duration {
	if d.cfg.Consensus.SkipTimeoutCommit {
		return 0
	}
	return d.cfg.Consensus.TimeoutCommit
}

// Due reports whether a block is wanted on the branch. If not, it gives the time
// to ask again, or zero if only new progress, evidence or transactions can change that.
func (d *Driver) Due(now time.Time, b *Branch) (bool, time.Time) {
	tipAt, payloadAt := d.pace.observe(now, b.Tip)
	p := d.Progress()
	if b.Certificate != nil && len(b.Tip.PayloadHash) > 0 || d.mayClose(b, p) {
		return true, time.Time{}
	}
	at, wanted := d.payloadDueAt(b, p, payloadAt)
	if carrierAt := tipAt.Add(keyGenPace); b.NeedsKey && (!wanted || carrierAt.Before(at)) {
		at, wanted = carrierAt, true
	}
	if !wanted {
		return false, time.Time{}
	}
	return !now.Before(at), at
}

// payloadDueAt returns when the next payload is due, if it is known.
func (d *Driver) payloadDueAt(b *Branch, p *Progress, last time.Time) (time.Time, bool) {
	if d.halts(b.Tip.PayloadHeight+1) || d.epochOver(b, p) || !d.mode.mayAttach(b, p) {
		return time.Time{}, false
	}
	conf := d.cfg.Consensus
	settled := p.Height == b.Tip.PayloadHeight
	switch {
	case !conf.WaitForTxs(), settled && (p.unproven || d.evidence.ripe(b, p)), d.mempool.HasPending(b.inFlightKeys()):
		return last.Add(d.Pace()), true
	case conf.CreateEmptyBlocksInterval > 0:
		return last.Add(max(d.Pace(), conf.CreateEmptyBlocksInterval)), true
	default:
		return time.Time{}, false
	}
}

func (b *Branch) inFlightKeys() map[types.TxKey]struct{} {
	count := 0
	for _, p := range b.InFlight {
		count += len(p.Txs)
	}
	keys := make(map[types.TxKey]struct{}, count)
	for _, p := range b.InFlight {
		for _, key := range p.Keys() {
			keys[key] = struct{}{}
		}
	}
	return keys
}

func (d *Driver) halts(height int64) bool { return d.cfg.HaltHeight > 0 && height > d.cfg.HaltHeight }

// epochOver reports whether the epoch may have no more payloads.
func (d *Driver) epochOver(b *Branch, p *Progress) bool {
	return b.Tip.PayloadHeight-b.Epoch.Opening().PayloadHeight >= d.cfg.EpochLength ||
		!d.cfg.Pipelined && p.Height == b.Tip.PayloadHeight && !sameMembers(p.committee, b.Epoch.Committee())
}

// mayClose holds once the epoch's last payload is executed, which fixes the next committee.
func (d *Driver) mayClose(b *Branch, p *Progress) bool {
	return len(b.Tip.PayloadHash) == 0 && p.Height == b.Tip.PayloadHeight && d.epochOver(b, p)
}

// Build returns the content of this leader's block, and its payload unless it is a carrier.
func (d *Driver) Build(ctx context.Context, b *Branch) (consensus.Content, *Payload, error) {
	p := d.Progress()
	content := consensus.Content{Execution: b.Tip.Execution}
	if height := min(p.Height, b.Final.PayloadHeight); height > b.Tip.Execution.GetHeight() {
		if execution := d.executionAt(p, height); execution != nil {
			content.Execution = execution
		}
	}
	if d.mayClose(b, p) {
		content.NextCommittee = p.committee
		return content, nil, nil
	}
	if at, wanted := d.payloadDueAt(b, p, d.pace.lastPayload()); !wanted || time.Now().Before(at) {
		return content, nil, nil
	}
	var payload *Payload
	err := d.guarded(fmt.Sprintf("proposing block %d", p.Height+1), func() (err error) {
		payload, err = d.mode.build(ctx, b, p)
		return err
	})
	if payload != nil {
		content.PayloadHash = payload.Hash
	}
	return content, payload, err
}

func rejected(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrRejected, cause)
}

// Judge decides whether to vote for a child of the branch. It waits for whatever
// must be executed first. payload is nil for a carrier.
func (d *Driver) Judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error {
	if err := d.judgeExecution(ctx, b, header.Execution); err != nil {
		return err
	}
	switch {
	case consensus.Closes(header):
		return d.judgeClosing(ctx, b, header)
	case payload == nil:
		return nil
	case d.halts(header.PayloadHeight):
		return rejected(fmt.Errorf("height %d is past the halt height", header.PayloadHeight))
	}
	return d.guarded(fmt.Sprintf("checking block %d", header.PayloadHeight), func() error {
		return d.mode.judge(ctx, b, header, payload)
	})
}

// judgeExecution confirms a newly claimed result, so that a certificate vouches for it.
func (d *Driver) judgeExecution(ctx context.Context, b *Branch, claim *pb.Execution) error {
	known := b.Tip.Execution
	if claim == nil && known == nil || claim != nil && known != nil && sameExecution(claim, known) {
		return nil
	}
	if claim.GetHeight() <= known.GetHeight() || claim.GetHeight() > b.Final.PayloadHeight {
		return rejected(fmt.Errorf("height %d cannot be the latest executed", claim.GetHeight()))
	}
	p, err := d.await(ctx, claim.Height)
	if err != nil {
		return err
	}
	if d.executionAt(p, claim.Height) == nil {
		return rejected(fmt.Errorf("the result of height %d is not stored here", claim.Height))
	}
	return rejected(d.compareExecution(p, claim))
}

func sameExecution(a, b *pb.Execution) bool {
	return a.Height == b.Height && bytes.Equal(a.BlockHash, b.BlockHash) && bytes.Equal(a.AppHash, b.AppHash)
}

func (d *Driver) judgeClosing(ctx context.Context, b *Branch, header *pb.Header) error {
	p, err := d.await(ctx, b.Final.PayloadHeight)
	switch {
	case err != nil:
		return err
	case !d.mayClose(b, p):
		return rejected(errors.New("the epoch is not over"))
	case !sameSeats(header.NextCommittee, p.committee):
		return rejected(errors.New("the next committee is not the application's"))
	}
	return nil
}
