// Package charges turns evidence of LinSBFT's faults into the charges that a block brings
// before the application. It owns the pending evidence and the record of faults already
// charged, and only reads the stores otherwise.
package charges

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// One proven fault is enough to punish a member, so few are kept for each.
	pendingPerMember = 2
	maxPending       = 1024
	chargesPerBlock  = 16
	// evidenceLead is how far above the final height gossiped evidence may lie.
	evidenceLead = 16
)

var includedPrefix = []byte("linsbft/evidence/")

const includedVersion = 1

// Config is what a [Pool] works with.
type Config struct {
	// DB holds the faults that have been charged.
	DB     dbm.DB
	Blocks interface {
		LoadBlockMeta(height int64) *types.BlockMeta
	}
	States interface {
		LoadValidators(height int64) (*types.ValidatorSet, error)
	}
	Logger log.Logger
}

// Pool holds LinSBFT's evidence until a block includes it. It is safe for concurrent use.
type Pool struct {
	cfg Config

	mu      sync.Mutex
	pending map[string]*pb.Evidence
}

// NewPool returns an empty pool.
func NewPool(config Config) *Pool { return &Pool{cfg: config, pending: map[string]*pb.Evidence{}} }

// faultKey names a fault, whichever pair of messages proves it. The origin keeps
// apart the consensus chains before and after a spell under CometBFT.
func faultKey(origin int64, ev *pb.Evidence) []byte {
	var key []byte
	for _, part := range []uint64{uint64(origin), uint64(ev.Kind), ev.Epoch, ev.Height, uint64(ev.Round), uint64(ev.Seat)} {
		key = binary.BigEndian.AppendUint64(key, part)
	}
	return tmhash.Sum(key)
}

func (e *Pool) included(key []byte) (bool, error) {
	return e.cfg.DB.Has(slices.Concat(includedPrefix, key))
}

// Add takes evidence from the machine or a peer, and reports whether it
// is new, and so worth passing on. An error means that it is a false accusation.
func (e *Pool) Add(ledger chain.Ledger, p *chain.Progress, ev *pb.Evidence) (bool, error) {
	key := faultKey(p.Origin, ev)
	if done, err := e.included(key); done || err != nil || !e.hasRoom(key, ev) {
		return false, nil // a failing disk is not the peer's fault
	}
	lead := uint64(evidenceLead)
	if ev.Kind == pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE {
		lead = 3 // the certificate's key is known this far
	}
	final := ledger.Height() // read first: the epoch must be at least this new
	epoch, err := ledger.Epoch(ev.Epoch)
	if err != nil || epoch == nil || ev.Height > final+lead || int64(ev.Size()) > p.State.ConsensusParams.Evidence.MaxBytes {
		return false, nil // it cannot be judged here
	}
	if err := epoch.VerifyEvidence(ev); err != nil {
		return false, fmt.Errorf("false accusation: %w", err)
	}
	if _, err := e.chargeFor(ledger, p, ev); errors.Is(err, errExpired) || !e.hasRoom(key, ev) {
		return false, nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.pending[string(key)] = ev
	e.cfg.Logger.Error("A validator has provably misbehaved", "validator", types.Address(epoch.Committee()[ev.Seat].Address),
		"fault", ev.Kind.String(), "epoch", ev.Epoch, "consensus_height", ev.Height, "round", ev.Round)
	return true, nil
}

func (e *Pool) hasRoom(key []byte, ev *pb.Evidence) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	held := 0
	for _, other := range e.pending {
		if other.Epoch == ev.Epoch && other.Seat == ev.Seat {
			held++
		}
	}
	return e.pending[string(key)] == nil && held < pendingPerMember && len(e.pending) < maxPending
}

// Pending returns the evidence that no block holds yet, oldest first.
func (e *Pool) Pending() []*pb.Evidence {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.SortedFunc(maps.Values(e.pending), func(a, b *pb.Evidence) int { return cmp.Compare(a.Height, b.Height) })
}

func (e *Pool) forget(key []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.pending, string(key))
}

// Ripe reports whether a new block would hold evidence.
func (e *Pool) Ripe(b *chain.Branch, p *chain.Progress) bool { return len(e.Pick(b, p)) > 0 }

// Pick picks the evidence for a new block.
func (e *Pool) Pick(b *chain.Branch, p *chain.Progress) []*pb.Charge {
	var charges []*pb.Charge
	for _, ev := range e.Pending() {
		charge, err := e.chargeFor(b.Ledger, p, ev)
		if errors.Is(err, errExpired) {
			e.forget(faultKey(p.Origin, ev))
		}
		if err == nil && e.fresh(b, charges, charge) == nil && fits(p.State, append(charges, charge)) {
			charges = append(charges, charge)
		}
	}
	return charges
}

func fits(state sm.State, charges []*pb.Charge) bool {
	size := (&types.EvidenceData{Evidence: Mirrors(charges)}).ByteSize()
	return len(charges) <= chargesPerBlock &&
		max(size, int64((&pb.Payload{Charges: charges}).Size())) <= state.ConsensusParams.Evidence.MaxBytes
}

// fresh checks that a fault is in no earlier block, and not among the charges before it.
func (e *Pool) fresh(b *chain.Branch, before []*pb.Charge, charge *pb.Charge) error {
	before = slices.Clone(before)
	for _, payload := range b.InFlight {
		before = append(before, payload.Charges...)
	}
	done, err := e.included(charge.Fault)
	if done || slices.ContainsFunc(before, func(c *pb.Charge) bool { return bytes.Equal(c.Fault, charge.Fault) }) {
		return errors.New("the fault has been charged before")
	}
	return err
}

// Check verifies the charges in a proposal.
func (e *Pool) Check(b *chain.Branch, p *chain.Progress, charges []*pb.Charge) error {
	if len(charges) > 0 && !b.Complete && p.Height < b.Tip.PayloadHeight {
		return errors.New("evidence cannot be checked without the payloads in flight")
	}
	for i, charge := range charges {
		if charge.Evidence == nil || i == chargesPerBlock {
			return errors.New("a charge has no evidence, or there are too many")
		}
		want, err := e.chargeFor(b.Ledger, p, charge.Evidence)
		if err != nil {
			return fmt.Errorf("charge %d: %w", i, err)
		}
		if charge.String() != want.String() {
			return fmt.Errorf("charge %d misstates the validator, its power or the time", i)
		}
		if err := e.fresh(b, charges[:i], charge); err != nil {
			return fmt.Errorf("charge %d: %w", i, err)
		}
	}
	if !fits(p.State, charges) {
		return errors.New("the evidence is above evidence.max_bytes")
	}
	return nil
}

// Recording returns CometBFT's pool, made to tell this one of each block that is applied.
func (e *Pool) Recording(comet sm.EvidencePool) sm.EvidencePool { return recorder{comet, e.record} }

type recorder struct {
	sm.EvidencePool
	record func(types.EvidenceList) error
}

func (r recorder) Update(state sm.State, list types.EvidenceList) {
	if err := r.record(list); err != nil {
		panic(err) // the interface has no error; the driver turns this into one
	}
	r.EvidencePool.Update(state, list)
}

func (e *Pool) record(list types.EvidenceList) error {
	for _, ev := range list {
		key := mirroredFault(ev)
		if key == nil {
			continue
		}
		if err := e.cfg.DB.SetSync(slices.Concat(includedPrefix, key), []byte{includedVersion}); err != nil {
			return err
		}
		e.forget(key)
	}
	return nil
}
