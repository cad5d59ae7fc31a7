// Package tasks runs the short-lived goroutines of one consensus chain.
package tasks

import (
	"context"
	"sync"
	"time"
)

// Group is goroutines that end together.
type Group struct {
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
}

// NewGroup returns a group that lasts until it is stopped.
func NewGroup() *Group {
	ctx, stop := context.WithCancelCause(context.Background())
	return &Group{ctx: ctx, stop: stop}
}

// Context ends when the group is stopped.
func (g *Group) Context() context.Context { return g.ctx }

// Go starts work, which must return soon after the context ends.
func (g *Group) Go(work func()) { g.running.Go(work) }

// Stop ends the context. A cause that is not nil is fatal to the node.
func (g *Group) Stop(cause error) { g.stop(cause) }

// Wait returns when all work has. Nothing may call Go meanwhile.
func (g *Group) Wait() { g.running.Wait() }

// Sleep reports whether the time passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
