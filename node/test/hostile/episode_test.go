package hostile

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	cmtmempool "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/rpc/core"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// reactionBlocks is how long the honest nodes get to react before the seat tries again.
const reactionBlocks = 12

// episode is the run of one mutation. Its methods belong to the test's goroutine.
type episode struct {
	*seat
	name     string
	rand     *rand.Rand
	deadline time.Time
	markers  int
}

// await returns once done holds, and ends the test if a promise is broken first.
func (e *episode) await(what string, done func() bool) {
	poll := time.NewTicker(4 * time.Millisecond)
	defer poll.Stop()
	for ; ; <-poll.C {
		if time.Now().After(e.deadline) {
			e.judge.locked(func() { e.judge.find(errStalled, "waiting for %s, at heights %v", what, e.judge.tally.heights) })
		}
		e.check()
		if e.connected(); done() {
			return
		}
	}
}

func (e *episode) awaitHeight(height int64) {
	e.await(fmt.Sprint("height ", height), func() bool { return e.judge.now().height() >= height })
}

// until repeats an attempt until it succeeds. Any one may come too late for its round.
func (e *episode) until(attempt func() bool) {
	for done := false; !done; done = attempt() {
		e.await("the seat's links", e.connected)
	}
}

// soon reports whether the honest nodes react within a few blocks.
func (e *episode) soon(reacted func(tally) bool) bool {
	end := e.judge.now().height() + reactionBlocks
	e.await("a reaction", func() bool { return reacted(e.judge.now()) || e.judge.now().height() >= end })
	return reacted(e.judge.now())
}

// dropped repeats an offence until an honest node drops the seat.
func (e *episode) dropped(offend func()) {
	e.until(func() bool {
		before := e.judge.now()
		offend()
		return e.soon(func(t tally) bool { return t.drops > before.drops })
	})
}

// charged repeats an offence until a block charges the seat. offend returns the ABCI height of the fault.
func (e *episode) charged(offend func() int64) {
	e.until(func() bool {
		earlier := e.judge.now().chargedFor
		e.awaitHeight(earlier + 2)
		height := offend()
		return e.soon(func(t tally) bool { return t.chargedFor > earlier && t.chargedFor >= height })
	})
}

func (e *episode) newMarker() []byte {
	e.markers++
	return fmt.Appendf(nil, "%s%s/%d", markerPrefix, e.name, e.markers)
}

// commit requires all honest validators to execute a client's new transaction.
func (e *episode) commit() {
	tx, client := e.newMarker(), e.members[e.victim()].client
	e.await("a node to take a transaction", func() bool {
		_, err := client.BroadcastTxSync(e.t.Context(), tx)
		if e.check(); !errors.Is(err, core.ErrEndpointClosedCatchingUp) && !errors.Is(err, cmtmempool.ErrRecheckFull) {
			require.NoError(e.t, err)
		}
		return err == nil
	})
	e.await("a client's transaction", func() bool { return e.judge.heightOf(tx) > 0 })
	e.awaitHeight(e.judge.heightOf(tx))
}

// intercept holds back the faulty node's next messages that match, and gives them to handle.
func (e *episode) intercept(count int, match func(message) bool, handle func(message)) {
	left := count
	e.locked(func() {
		e.holds = func(m message) bool {
			if left == 0 || !slices.Contains(e.reaches, m.to) || !match(m) {
				return false
			}
			left--
			return true
		}
	})
	for range count {
		e.await("a message of the faulty node", func() bool { return len(e.held) > 0 })
		handle(<-e.held)
	}
	e.locked(func() { e.holds = nil })
}

func (e *episode) victim() int { return e.rand.IntN(faulty) }

// some returns one or two of the honest validators.
func (e *episode) some() []int { return e.rand.Perm(faulty)[:1+e.rand.IntN(faulty-1)] }

func allBut(left ...int) []int {
	return slices.DeleteFunc(slices.Clone(honest), func(i int) bool { return slices.Contains(left, i) })
}

func (e *episode) randomHash() []byte {
	hash := make([]byte, 32)
	for i := range hash {
		hash[i] = byte(e.rand.Uint32())
	}
	return hash
}

func (e *episode) awaitEpoch(number uint64) (epoch *consensus.Epoch) {
	e.await(fmt.Sprint("epoch ", number), func() bool { epoch = e.epoch(number); return epoch != nil })
	return epoch
}

func (e *episode) sign(msg []byte) []byte {
	signature, err := e.members[faulty].key.Sign(msg)
	require.NoError(e.t, err)
	return signature
}

func (e *episode) tell(msg *pb.Message, to ...int) { e.send(network.Consensus, wrap(msg), to...) }

func wrap(msg *pb.Message) []byte {
	return encode(&nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}})
}

func encode(m interface{ Marshal() ([]byte, error) }) []byte {
	encoded, err := m.Marshal()
	if err != nil {
		panic(err) // generated code fails only on a time out of range
	}
	return encoded
}

// most returns the largest n below a bound that fits, where all smaller ones do.
func most(bound int, fits func(n int) bool) int {
	return sort.Search(bound, func(n int) bool { return !fits(n) }) - 1
}
