// Package sim runs the production state machine on a simulated clock, network
// and disk. A run depends on its seed alone.
package sim

import (
	"encoding/binary"
	"io"
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Config describes a simulated network.
type Config struct {
	Seed  uint64
	Seats int
	// Spares are validators without a seat at first. Epochs rotate them in.
	Spares int
	// Twins is how many validators run as two nodes with one key. They count as faulty.
	Twins      int
	Adversary  Adversary
	FaultModel consensus.FaultModel
	// ByStake draws leaders by stake.
	ByStake bool
	Stake   Stake
	// Weak is how many validators, from the first on, may fail under [Lopsided] stake.
	Weak int
	// Swings changes the powers with every payload.
	Swings bool
	// Upgrades runs the first epoch in version 1, and the rest in version 2.
	Upgrades   bool
	ListedOnly bool
	// EpochLength is in payloads. Zero means one epoch for ever.
	EpochLength int64
	// OneAtATime attaches payloads as compatible mode does, with carriers between.
	OneAtATime bool
	// Hesitant leaders propose a carrier in place of one payload in three, which may displace another's.
	Hesitant bool
	// Pace is the least time between payloads.
	Pace time.Duration
	// RealCrypto uses ed25519, threshold BLS and the real DKG.
	RealCrypto bool
	// Trace, if set, receives a line for each event.
	Trace io.Writer
}

// Timeout is the first round's time-out: the product's default.
const Timeout = 3 * time.Second

// addressBytes is the size of a CometBFT validator address.
const addressBytes = 20

// World is a simulated network.
type World struct {
	Config
	Rand  *rand.Rand
	Now   time.Time
	Nodes []*Node
	Links Links
	// Sent counts messages, one for each receiver, and SentBytes their encoded size.
	Sent, SentBytes int
	// Evidence holds what nodes have reported. All of it has been verified.
	Evidence []*pb.Evidence

	validators  []validator
	origin      *pb.EpochRecord
	queue       eventQueue
	scheduled   uint64
	judge       judge
	fingerprint uint64
	err         error
}

type validator struct {
	member *pb.Member
	signer consensus.Signer
	nodes  []*Node
}

// New starts a network with every node up and prompt links.
func New(cfg Config) *World {
	w := &World{
		Config: cfg, Rand: rand.New(rand.NewPCG(cfg.Seed, 0)), Now: time.Unix(1_800_000_000, 0),
		Links: Links{MaxDelay: 20 * time.Millisecond}, judge: newJudge(),
	}
	for i := range cfg.Seats + cfg.Spares {
		w.validators = append(w.validators, w.newValidator(i))
	}
	seed := crypto.Keccak(binary.BigEndian.AppendUint64(nil, cfg.Seed))
	var rules *pb.Rules
	if cfg.Stake != NoStake && !cfg.Upgrades {
		rules = w.rules()
	}
	w.origin = consensus.OriginUnder(rules, w.committee(1), 0, w.Now.UnixNano(), seed)
	for i := range len(w.validators) + cfg.Twins {
		v := i % len(w.validators)
		n := newNode(w, i, v)
		n.Faulty = v < cfg.Twins || !cfg.Adversary.Changing && w.corruptAt(v, 0)
		w.Nodes, w.validators[v].nodes = append(w.Nodes, n), append(w.validators[v].nodes, n)
	}
	for _, n := range w.Nodes {
		n.Start()
	}
	if w.err == nil {
		w.judge.ledger.open(w.Nodes[0].Status().Epoch)
	}
	return w
}

// newValidator puts the validator's index at the front of its address, for routing.
func (w *World) newValidator(i int) validator {
	address := make([]byte, addressBytes)
	binary.BigEndian.PutUint32(address, uint32(i))
	member := &pb.Member{Address: address, Key: crypto.Keccak(address)}
	if !w.RealCrypto {
		return validator{member: member, signer: hashKey(member.Key)}
	}
	key := ed25519.GenPrivKeyFromSecret(address)
	member.KeyType, member.Key = key.Type(), key.PubKey().Bytes()
	return validator{member: member, signer: key}
}

func validatorOf(address []byte) int { return int(binary.BigEndian.Uint32(address)) }

// Faults returns how many validators, from the first on, may fail.
func (c Config) Faults() int {
	switch c.Stake {
	case Lopsided:
		return c.Weak
	case Capped:
		return min(1, c.FaultModel.Faults(c.Seats))
	case ByRank:
		return 0
	default:
		return c.FaultModel.Faults(c.Seats)
	}
}

// Led returns how many final blocks a validator was the first to propose.
func (w *World) Led(validator int) uint64 { return w.judge.led[validator] }

// After schedules an action.
func (w *World) After(delay time.Duration, action func()) {
	w.scheduled++
	w.queue.push(event{w.Now.UnixNano() + int64(delay), w.scheduled, action})
}

// RunUntil runs until done reports true, for at most limit of simulated time.
// It returns whether that happened, and the first violation of safety.
func (w *World) RunUntil(limit time.Duration, done func() bool) (bool, error) {
	end := w.Now.Add(limit)
	for w.err == nil && !done() {
		if len(w.queue) == 0 || w.queue[0].at > end.UnixNano() {
			w.Now = end
			return false, nil
		}
		next := w.queue.pop()
		w.Now = time.Unix(0, next.at)
		next.action()
	}
	return w.err == nil, w.err
}

// Run runs for a span of simulated time.
func (w *World) Run(span time.Duration) error {
	_, err := w.RunUntil(span, func() bool { return false })
	return err
}

// Height returns the highest height that any node has finalized.
func (w *World) Height() uint64 { return uint64(len(w.judge.chain)) }

// Lowest returns the lowest final height among the honest nodes that are up.
func (w *World) Lowest() uint64 {
	lowest := w.Height()
	for _, n := range w.Nodes {
		if n.Up() && !n.Faulty {
			lowest = min(lowest, n.Height())
		}
	}
	return lowest
}

// Fingerprint sums up every message delivered so far.
func (w *World) Fingerprint() uint64 { return w.fingerprint }

// violation ends the run, unless err is nil.
func (w *World) violation(err error) {
	if w.err == nil {
		w.err = err
	}
}

// Upto returns a random duration up to limit.
func (w *World) Upto(limit time.Duration) time.Duration {
	return time.Duration(w.Rand.Int64N(int64(limit) + 1))
}
