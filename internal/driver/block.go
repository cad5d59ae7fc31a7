package driver

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/compatible"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Due reports whether a block is wanted on the branch. If not, it gives the time
// to ask again, or zero if only new progress, evidence or transactions can change that.
func (d *Driver) Due(now time.Time, b *Branch) (bool, time.Time) {
	return d.schedule.Due(now, b, d.Progress())
}

// Build returns the content of this leader's block, and its payload unless it is a carrier.
func (d *Driver) Build(ctx context.Context, b *Branch) (consensus.Content, *Payload, error) {
	p := d.Progress()
	content := consensus.Content{Execution: b.Tip.Execution}
	if height := min(p.Height, b.Final.PayloadHeight); height > b.Tip.Execution.GetHeight() {
		if result := d.archive.Result(p, height); result != nil {
			content.Execution = result
		}
	}
	content.NextCommittee, content.NextRules = d.closer.Close(time.Now(), b, p)
	if content.NextCommittee != nil || !d.schedule.PayloadDue(time.Now(), b, p) {
		return content, nil, nil
	}
	var payload *Payload
	err := d.guarded(fmt.Sprintf("proposing block %d", p.Height+1), func() (err error) {
		payload, err = d.mode.Build(ctx, b, p)
		return err
	})
	if payload != nil {
		content.PayloadHash, content.PowerChanges = payload.Hash, d.bounds.PowerChanges(b.Epoch, p)
	}
	return content, payload, err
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
	case d.bounds.Halts(header.PayloadHeight):
		return chain.Rejected(fmt.Errorf("height %d is past the halt height", header.PayloadHeight))
	}
	return d.guarded(fmt.Sprintf("checking block %d", header.PayloadHeight), func() error {
		return d.mode.Judge(ctx, b, header, payload)
	})
}

// judgeExecution confirms a newly claimed result, so that a certificate vouches for it.
func (d *Driver) judgeExecution(ctx context.Context, b *Branch, claim *pb.Execution) error {
	known := b.Tip.Execution
	if claim == nil && known == nil || claim != nil && known != nil && sameExecution(claim, known) {
		return nil
	}
	if claim.GetHeight() <= known.GetHeight() || claim.GetHeight() > b.Final.PayloadHeight {
		return chain.Rejected(fmt.Errorf("height %d cannot be the latest executed", claim.GetHeight()))
	}
	p, err := d.executor.Await(ctx, claim.Height)
	if err != nil {
		return err
	}
	if d.archive.Result(p, claim.Height) == nil {
		return chain.Rejected(fmt.Errorf("the result of height %d is not stored here", claim.Height))
	}
	return chain.Rejected(d.archive.Compare(p, claim))
}

func sameExecution(a, b *pb.Execution) bool {
	return a.Height == b.Height && bytes.Equal(a.BlockHash, b.BlockHash) && bytes.Equal(a.AppHash, b.AppHash)
}

func (d *Driver) judgeClosing(ctx context.Context, b *Branch, header *pb.Header) error {
	p, err := d.executor.Await(ctx, b.Final.PayloadHeight)
	if err != nil {
		return err
	}
	return chain.Rejected(d.closer.Judge(time.Now(), b, p, header))
}

// Precommit acts on a lock that is on disk: in compatible mode, it signs the payload's block and sends
// that to the collector. The branch's final chain must reach the block's parent. Errors are as Judge's.
func (d *Driver) Precommit(ctx context.Context, b *Branch, lock consensus.Lock, payload *Payload) error {
	mode, signs := d.mode.(*compatible.Mode)
	if !signs || d.bounds.Halts(lock.Header.PayloadHeight) {
		return nil
	}
	return d.guarded(fmt.Sprintf("signing block %d", lock.Header.PayloadHeight), func() error { return mode.Precommit(ctx, b, lock, payload) })
}

// Execute takes in the next final block. Errors other than ctx's are fatal.
func (d *Driver) Execute(ctx context.Context, f FinalBlock) error {
	header, p := f.Proof.Header, d.Progress()
	if err := d.archive.Compare(p, header.Execution); err != nil {
		return fmt.Errorf("%w. %s", err, d.archive.RollbackAdvice(p, f.Ledger, header))
	}
	if len(header.PayloadHash) > 0 && d.archive.Base(p) <= header.PayloadHeight && header.PayloadHeight <= p.Height {
		// It may have been imported, and a commit can exist before any node has seen its block final.
		return d.guarded(fmt.Sprintf("recording block %d", header.PayloadHeight), func() error { return d.record(p, f) })
	}
	if f.Payload == nil || header.PayloadHeight <= p.Height {
		return nil
	}
	if header.PayloadHeight != p.Height+1 {
		return fmt.Errorf("the next final block is height %d, but the application is at %d", header.PayloadHeight, p.Height)
	}
	if d.bounds.Halts(header.PayloadHeight) {
		<-ctx.Done()
		return ctx.Err()
	}
	return d.guarded(fmt.Sprintf("executing block %d", header.PayloadHeight), func() error {
		if err := d.record(p, f); err != nil {
			return err
		}
		if err := d.mode.Execute(ctx, f); err != nil {
			return err
		}
		d.charges.Sweep(f.Ledger, d.Progress())
		return nil
	})
}

// record keeps what a stored block cannot give back: its place, and the charges of its payload, if that is at hand.
func (d *Driver) record(p *Progress, f FinalBlock) error {
	if f.Payload != nil && len(f.Payload.Charges) > 0 {
		if err := f.Ledger.KeepPayload(f.Proof.Header.PayloadHeight, f.Payload.Encoded); err != nil {
			return err
		}
	}
	return d.charges.Place(p, f.Proof.Header)
}

// guarded runs work that calls the application.
func (d *Driver) guarded(doing string, action func() error) error {
	err := rescue.Do(doing, action)
	app.Explain(d.cfg.Conns, err)
	return err
}
