package sim

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// statusInterval is how often a node that has not moved tells its peers where it stands.
const statusInterval = 10 * time.Second

// Node hosts one state machine, as the engine does.
type Node struct {
	Index int
	// Faulty excuses the node from the judge's checks on signing, and from progress.
	Faulty bool
	// Skew is added to the node's clock.
	Skew time.Duration
	// Idle means that the node has no payload to propose.
	Idle bool

	world     *World
	validator int
	id        consensus.Peer
	machine   *consensus.Machine
	disk      disk
	secrets   map[uint64][]byte
	wake      time.Time
	// payloadHeight and payloadAt note when the latest payload reached the tip.
	payloadHeight int64
	payloadAt     time.Time
	// abstainsAt is the height of its last ambush.
	abstainsAt uint64
}

func newNode(w *World, index, validator int) *Node {
	return &Node{
		Index: index, world: w, validator: validator, id: consensus.Peer(strconv.Itoa(index)),
		secrets: map[uint64][]byte{},
	}
}

// Up reports whether the node is running.
func (n *Node) Up() bool { return n.machine != nil }

// Height returns the node's final height.
func (n *Node) Height() uint64 { return uint64(len(n.disk.finals)) }

// Finals returns the node's final blocks.
func (n *Node) Finals() []consensus.Final { return n.disk.finals }

// Status returns where a running node stands.
func (n *Node) Status() consensus.Status { return n.machine.Status() }

// Sign signs with the node's consensus key, for tests that make it lie.
func (n *Node) Sign(msg []byte) []byte {
	signature, err := n.world.validators[n.validator].signer.Sign(msg)
	if err != nil {
		n.world.violation(err)
	}
	return signature
}

func (n *Node) now() time.Time { return n.world.Now.Add(n.Skew) }

// Crash stops the node. With powerLoss, it also loses what it had not synced.
func (n *Node) Crash(powerLoss bool) {
	n.world.trace("node %d crashes", n.Index)
	n.machine = nil
	n.disk.crash(powerLoss)
}

// Start runs the node from what is on its disk.
func (n *Node) Start() {
	if n.Up() {
		return
	}
	w, v := n.world, n.world.validators[n.validator]
	w.trace("node %d starts", n.Index)
	machine, err := consensus.New(consensus.Config{
		Chain:   consensus.Chain{ID: "sim", FaultModel: w.FaultModel, ByStake: w.ByStake, Scheme: n.scheme()},
		Timing:  consensus.Timing{Timeout: Timeout, Pace: w.Pace, ClockTolerance: time.Minute},
		Address: v.member.Address, Signer: v.signer,
	}, n.disk.stored(w.origin), n.now())
	if err != nil {
		w.violation(fmt.Errorf("node %d cannot start: %w", n.Index, err))
		return
	}
	n.machine, n.wake = machine, time.Time{}
	n.flush()
	n.tellStatus(machine.Status().Position)
}

func (n *Node) scheme() consensus.Scheme {
	if !n.world.RealCrypto {
		return hashScheme{n.world.judge.ledger.combined}
	}
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], n.world.Rand.Uint64())
	random := rand.NewChaCha8(seed)
	secrets := func(epoch uint64, _ []byte) ([][]byte, error) {
		var err error
		if n.secrets[epoch] == nil {
			n.secrets[epoch], err = crypto.NewEncryptionSecret(random)
		}
		var all [][]byte
		for e := epoch; e > 0; e-- {
			if n.secrets[e] != nil {
				all = append(all, n.secrets[e])
			}
		}
		return all, err
	}
	return consensus.BLS{Curve: crypto.BN256, Band: crypto.Exact, Secrets: secrets, Rand: random}
}

// later runs an action and then flushes, unless the node has crashed in between.
func (n *Node) later(delay time.Duration, action func()) {
	machine := n.machine
	n.world.After(delay, func() {
		if n.machine == machine {
			action()
			n.flush()
		}
	})
}

func (n *Node) tellStatus(last pb.Position) {
	n.later(statusInterval, func() {
		at := n.machine.Status().Position
		for _, to := range n.world.Nodes {
			if at == last && to != n && to.Up() && n.world.carries(n, to) {
				to.later(n.world.delay(), func() { to.machine.Hint(to.now(), n.id, at) })
			}
		}
		n.tellStatus(at)
	})
}

func (n *Node) receive(from *Node, msg *pb.Message, blamable bool) {
	if r := msg.GetChainRequest(); r != nil {
		entries, whole := n.disk.serve(r)
		if whole {
			entries = append(entries, n.machine.Tail(r.BlockHash)...)
		}
		n.world.Send(n, from, &pb.Message{Sum: &pb.Message_Chain{Chain: &pb.Chain{Entries: entries}}})
		return
	}
	if err := n.machine.Receive(n.now(), from.id, msg); err != nil && !blamable {
		n.world.violation(fmt.Errorf("node %d blames honest node %d: %w", n.Index, from.Index, err))
	}
	n.flush()
	n.react(msg)
}

func (n *Node) flush() {
	w, m := n.world, n.machine
	due, dueAt := n.due(m.Status())
	m.SetDue(n.now(), due)
	out := m.Drain()
	if out.Err != nil {
		w.violation(fmt.Errorf("node %d stopped: %w", n.Index, out.Err))
		return
	}
	n.disk.write(out)
	for _, f := range out.Final {
		w.judge.finalized(n, f)
		n.disk.finals, n.disk.tip = append(n.disk.finals, f), m.Tail(nil)
	}
	n.disk.compact()
	n.perform(out)
	for _, at := range []time.Time{m.Deadline(), dueAt} {
		if !at.IsZero() && (n.wake.IsZero() || at.Before(n.wake)) {
			n.wake = at
			n.later(max(0, at.Sub(n.now())), func() {
				if n.wake.Equal(at) {
					n.wake = time.Time{}
					m.Tick(n.now())
				}
			})
		}
	}
}

func (n *Node) perform(out consensus.Output) {
	w, m := n.world, n.machine
	for _, e := range out.Send {
		w.route(n, e)
	}
	for _, lock := range out.Locks {
		w.violation(w.judge.commits.locked(n, lock))
	}
	for _, f := range out.Fetch {
		w.Send(n, w.peer(f.Peer), &pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: f.Request}})
	}
	for _, ev := range out.Evidence {
		w.judge.accused(n, m.Status().Epoch, ev)
	}
	for _, v := range out.Validate {
		n.later(w.Upto(w.Links.MaxDelay/4), func() { m.Validated(n.now(), v, true) })
	}
	if parent := out.Build; parent != nil {
		n.later(time.Millisecond+w.Upto(w.Links.MaxDelay/4), func() {
			m.Built(n.now(), parent, n.content(m.Status()))
		})
	}
}
