package mempool

import (
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/node/internal/network"
)

const (
	// gatherTime is how long a transaction waits for company when the node was idle.
	gatherTime = 2 * time.Millisecond
	// Batches that are not full are spaced by spacingPerPeer for each peer, up to
	// maxSpacing, because each one costs a frame on every link.
	spacingPerPeer = 2 * time.Millisecond
	maxSpacing     = 100 * time.Millisecond
	// What was handed over waits for this part of the spacing, since more is likely to follow.
	gathersPerSpacing = 4
	// maxBacklog is the network's backlog at which sending pauses. The pause
	// doubles from backlogPause to maxBacklogPause while nothing can be sent.
	maxBacklog      = batchBytes
	backlogPause    = 2 * time.Millisecond
	maxBacklogPause = 32 * time.Millisecond

	reviewInterval = 500 * time.Millisecond
)

// gossip is the state of spreading this node's own transactions.
type gossip struct {
	peers map[p2p.ID]*peer
	// strangers is the sum of what strangers have waiting.
	strangers waiting
	// outbox lists what is to be sent, in order. Entries that are no longer queued are skipped.
	outbox      []*entry
	outboxBytes int
	// queuedAt is when the outbox stopped being empty, and sentAt when it was last emptied.
	queuedAt, sentAt time.Time
	// uplinkBusy holds while a validator's outbox waits for the network.
	uplinkBusy bool
	pause      time.Duration
	// builder and taken are reused for each batch from the outbox.
	builder batchBuilder
	taken   []*entry

	// validator is the one to which a full node hands its transactions, if chosen.
	validator    network.Address
	hasValidator bool

	lending
	losses
}

// enqueue puts an entry of the pool in the outbox.
func (m *Mempool) enqueue(e *entry, now time.Time) {
	if !m.config.Broadcast {
		return
	}
	g := &m.gossip
	if len(g.outbox) == 0 {
		g.queuedAt = now
		signal(m.outgoing)
	}
	e.queued = true
	g.outbox = append(g.outbox, e)
	if g.outboxBytes < batchBytes && g.outboxBytes+len(e.tx) >= batchBytes {
		signal(m.outgoing)
	}
	g.outboxBytes += len(e.tx)
}

func (m *Mempool) gossipLoop() {
	review := time.NewTicker(reviewInterval)
	defer review.Stop()
	timer := time.NewTimer(reviewInterval)
	defer timer.Stop()
	for {
		select {
		case <-m.outgoing:
		case <-timer.C:
		case <-review.C:
			// A connection can break while no check is under way.
			if err := m.app.Error(); err != nil {
				m.fail(err)
			}
			m.review(time.Now())
			m.weighLoad(time.Now())
		case <-m.quit:
			return
		}
		if wait := m.sendDue(time.Now()); wait < reviewInterval {
			timer.Reset(wait)
		}
	}
}

// sendDue sends what is ready, and returns how long to wait before looking again.
func (m *Mempool) sendDue(now time.Time) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := &m.gossip
	wait := reviewInterval
	if !m.sendOffers() {
		wait = 5 * backlogPause
	}
	if m.recallOverdue(now); len(g.outbox) == 0 {
		return wait
	}
	spacing := min(time.Duration(len(g.peers))*spacingPerPeer, maxSpacing)
	gather := gatherTime
	if g.outbox[0].adopted {
		gather = max(gather, spacing/gathersPerSpacing)
	}
	early := max(g.queuedAt.Add(gather).Sub(now), g.sentAt.Add(spacing).Sub(now))
	if early > 0 && g.outboxBytes < batchBytes {
		return min(wait, early)
	}
	if m.lend(now) {
		return wait
	}
	m.recall()
	return min(wait, m.flushOutbox(now))
}

// flushOutbox sends as much as the network will take, and returns when to try again.
func (m *Mempool) flushOutbox(now time.Time) time.Duration {
	g := &m.gossip
	if len(g.outbox) == 0 {
		return reviewInterval
	}
	broadcast := m.net.IsValidator()
	if !broadcast && !m.chooseValidator() {
		g.uplinkBusy = false
		return maxSpacing
	}
	for len(g.outbox) > 0 && m.backlog(broadcast) < maxBacklog {
		g.pause = 0
		b, entries := m.takeBatch(now)
		switch {
		case b.count == 0:
		case broadcast:
			body := b.encode(m.height, false)
			link(body, entries)
			m.net.Broadcast(network.Txs, body)
		default:
			m.net.Send(g.validator, network.Txs, b.encode(m.height, true))
		}
		if g.uplinkBusy {
			signal(m.available) // Select was leaving these out.
		}
	}
	g.uplinkBusy = broadcast && len(g.outbox) > 0
	if len(g.outbox) > 0 {
		g.pause = min(max(2*g.pause, backlogPause), maxBacklogPause)
		return g.pause
	}
	g.sentAt = now
	return reviewInterval
}

func (m *Mempool) backlog(broadcast bool) int {
	if broadcast {
		return m.net.Backlog(network.Txs)
	}
	return m.net.BacklogTo(m.gossip.validator, network.Txs)
}

// takeBatch takes the next batch from the outbox. The results are good until the next call.
func (m *Mempool) takeBatch(now time.Time) (*batchBuilder, []*entry) {
	g := &m.gossip
	b := &g.builder
	b.reset()
	clear(g.taken)
	g.taken = g.taken[:0]
	for len(g.outbox) > 0 && !b.full() {
		e := g.outbox[0]
		g.outbox[0] = nil
		g.outbox = g.outbox[1:]
		g.outboxBytes -= len(e.tx)
		if e.queued {
			e.queued, e.seenAt, e.sends = false, now, min(e.sends+1, maxResendDoublings+1)
			b.add(e.tx)
			g.taken = append(g.taken, e)
		}
	}
	return b, g.taken
}

// chooseValidator reports whether a full node has a validator to hand its
// transactions to. It keeps to one, so that they stay in order.
func (m *Mempool) chooseValidator() bool {
	if g := &m.gossip; !g.hasValidator || !m.net.Reachable(g.validator) {
		m.changeValidator(false)
	}
	return m.gossip.hasValidator
}

// changeValidator picks the nearest validator. After a failure it picks the next
// by address instead, so that near ones cannot keep a transaction from the rest.
func (m *Mempool) changeValidator(failed bool) {
	g := &m.gossip
	candidates := m.net.NearestValidators()
	if g.hasValidator = len(candidates) > 0; !g.hasValidator {
		return
	}
	i := 0
	if failed {
		slices.SortFunc(candidates, func(a, b network.Address) int { return slices.Compare(a[:], b[:]) })
		i = (slices.Index(candidates, g.validator) + 1) % len(candidates)
	}
	g.validator = candidates[i]
}

// sendOffers sends new peers our pending transactions, and reports whether all have had them.
func (m *Mempool) sendOffers() bool {
	done := true
	for id, p := range m.gossip.peers {
		for len(p.offer) > 0 && m.net.PeerBacklog(id, network.Txs) < maxBacklog {
			var b batchBuilder
			for ; len(p.offer) > 0 && !b.full(); p.offer = p.offer[1:] {
				if e := m.store.index[p.offer[0]]; e != nil && e.list == &m.store.pool {
					b.add(e.tx)
				}
			}
			if b.count > 0 && !m.net.SendPeer(id, network.Txs, b.encode(m.height, false)) {
				p.offer = nil
			}
		}
		if len(p.offer) == 0 {
			p.offer = nil
		}
		done = done && p.offer == nil
	}
	return done
}
