package loop

import (
	"context"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/engine/blocksync"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/probation"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/engine/votelog"
	"github.com/linsbft/linsbft/node/internal/metrics"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Driver is what the loop itself may ask of the application's side. No method blocks.
type Driver interface {
	Progress() *chain.Progress
	Due(now time.Time, b *chain.Branch) (bool, time.Time)
	Base() int64
}

// Builder makes, judges and precommits blocks. Its methods may wait for the application, so only tasks have it.
type Builder interface {
	Build(ctx context.Context, b *chain.Branch) (consensus.Content, *chain.Payload, error)
	Judge(ctx context.Context, b *chain.Branch, header *pb.Header, payload *chain.Payload) error
	Precommit(ctx context.Context, b *chain.Branch, lock consensus.Lock, payload *chain.Payload) error
}

// Mempool wakes the loop, and is told when this node's turn to propose nears. Neither method blocks.
type Mempool interface {
	TxsAvailable() <-chan struct{}
	SetLeading(leading bool)
}

// Network is told what it needs to keep routes.
type Network interface {
	SetHeight(height int64)
	SetValidators(keys []crypto.PubKey)
	Stalled()
}

// Config is what a loop works with.
type Config struct {
	Origin    origin.Place
	Pipelined bool
	Address   []byte
	// Follower is the setting of a machine that signs nothing, and Voter of one that may.
	Follower, Voter consensus.Config
	Probation       probation.Config
	// CheckSigners, if set, keeps the node from voting until it has caught up, and then says why it must not.
	CheckSigners func() error

	// The loop alone writes these.
	Chain   *store.Chain
	Secrets store.Secrets
	Votes   *votelog.Log
	Sync    *blocksync.Syncer
	Board   *view.Board

	Inbox    *Inbox
	Tasks    *tasks.Group
	Payloads *payloads.Pool
	Driver   Driver
	Builder  Builder
	Mempool  Mempool
	Executor interface {
		Wake()
		Done() uint64
	}

	Network     Network
	Peers       func() []peers.Peer
	Post        func([]consensus.Envelope)
	AnswerChain func(to p2p.ID, request *pb.ChainRequest, final uint64, tail []*pb.ChainEntry)
	Herald      *gossip.Herald
	Evidence    gossip.Evidence
	// Offers has its book told of each epoch, before the network is.
	Offers gossip.Offers

	// Metrics may be nil.
	Metrics *metrics.Engine
	Logger  log.Logger
}
