// Package view shows where the loop stands to those who may not touch its machine.
package view

import (
	"sync/atomic"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/store"
)

// View is the consensus chain at one moment. Do not change it.
type View struct {
	consensus.Status
	Origin origin.Place
	// Since is when the machine reached its height.
	Since time.Time
	Chain *store.Chain
}

// Board holds the latest view. It is safe for concurrent use, and ready at its zero value.
type Board struct {
	view       atomic.Pointer[View]
	catchingUp atomic.Bool
}

// View returns the latest view, or nil before the first.
func (b *Board) View() *View { return b.view.Load() }

// Publish replaces the view, unless nothing has changed. One goroutine at a time may call it.
func (b *Board) Publish(next View) {
	if old := b.View(); old != nil && old.Chain == next.Chain {
		if old.Status == next.Status {
			return
		}
		if old.Position.Height == next.Position.Height {
			next.Since = old.Since
		}
	}
	b.view.Store(new(next))
}

// CatchingUp reports whether the node is fetching blocks from well behind the network.
func (b *Board) CatchingUp() bool { return b.catchingUp.Load() }

// SetCatchingUp reports whether that was a change.
func (b *Board) SetCatchingUp(is bool) bool { return b.catchingUp.Swap(is) != is }
