package wire

import (
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/p2p"

	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	// maxAsked bounds the requests to one peer whose answers are still taken. A large
	// answer may be long on its way, so it is newer requests that end the wait, and not time.
	maxAsked = 256
	// answerBegins is how long a peer has to begin a large answer.
	answerBegins = 20 * time.Second
)

// Asked remembers what each peer was asked, so that other answers can be dropped
// unread. It is safe for concurrent use.
type Asked struct {
	expect func(p2p.ID) (done func())

	mu    sync.Mutex
	peers map[p2p.ID][]question
}

type question struct {
	topic Topic
	// done ends the network's wait for a large answer.
	done func()
}

// NewAsked takes the network's Expect.
func NewAsked(expect func(p2p.ID) (done func())) *Asked {
	return &Asked{expect: expect, peers: map[p2p.ID][]question{}}
}

// Add notes a new connection.
func (a *Asked) Add(id p2p.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.peers[id] = nil
}

// Remove forgets a peer.
func (a *Asked) Remove(id p2p.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, q := range a.peers[id] {
		q.done()
	}
	delete(a.peers, id)
}

// note reports false if the peer is gone.
func (a *Asked) note(id p2p.ID, topic Topic) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	open, connected := a.peers[id]
	if !connected {
		return false
	}
	if len(open) == maxAsked {
		open[0].done()
		open = slices.Delete(open, 0, 1)
	}
	done := a.expect(id)
	timer := time.AfterFunc(answerBegins, done)
	a.peers[id] = append(open, question{topic, func() {
		timer.Stop()
		done()
	}})
	return true
}

// Claim reports whether an answer was asked for. Each request is good for one.
func (a *Asked) Claim(from p2p.ID, topic Topic) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	open := a.peers[from]
	i := slices.IndexFunc(open, func(q question) bool { return q.topic == topic })
	if i >= 0 {
		open[i].done()
		a.peers[from] = slices.Delete(open, i, i+1)
	}
	return i >= 0
}

// topicOf returns the topic of a request's answer.
func topicOf(request *nodepb.Packet) Topic {
	switch body := request.Sum.(type) {
	case *nodepb.Packet_PayloadRequest:
		return Topic{Kind: PayloadResponse, Height: body.PayloadRequest.Height, Hash: string(body.PayloadRequest.Hash)}
	case *nodepb.Packet_CommitRequest:
		return Topic{Kind: Commit}
	case *nodepb.Packet_BlocksRequest:
		return Topic{Kind: Blocks}
	default:
		return Topic{Kind: Chain, ID: request.GetConsensus().GetChainRequest().GetId()}
	}
}
