// Package charges turns evidence of LinSBFT's faults into the charges that a block brings
// before the application. It owns the pending evidence, the record of faults already
// charged and the places of blocks, and only reads the stores otherwise.
package charges

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// One proven fault is enough to punish a validator, so few are kept for each, whatever their epochs.
	pendingPerValidator = 2
	maxPending          = pendingPerValidator * limits.MaxSeats
	// evidenceLead is how far above the final height gossiped evidence may lie.
	evidenceLead = 16
)

// Config is what a [Pool] works with.
type Config struct {
	// DB holds the faults that have been charged, and the places of blocks.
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
//
// No validator can hide a fault behind others of its own. Evidence is only held if it can be
// charged, and evidence past half its life gives way to newer. So when true evidence is
// turned away, other evidence against that validator is on its way into a block.
type Pool struct {
	cfg Config
	// oldestPlace is the lowest height whose place is stored, or zero before that is read.
	oldestPlace int64

	mu sync.Mutex
	// pending is in order of arrival, which is the order of charging.
	pending []*accusation
}

// accusation is evidence with the names of its fault and its offender.
type accusation struct {
	evidence         *pb.Evidence
	fault, validator []byte
	// origin begins the chain on which the evidence is true.
	origin origin.Place
	// charge is kept once it is known, since loading an old validator set can take long.
	charge atomic.Pointer[pb.Charge]
	// turns counts this node's proposals that could have charged it.
	turns atomic.Uint64
}

// NewPool returns an empty pool.
func NewPool(config Config) *Pool { return &Pool{cfg: config} }

// Add takes evidence from the machine or a peer, and reports whether it is new, and so worth
// passing on. An error means that no honest node passes it on: it is false, or above the limits.
func (e *Pool) Add(ledger chain.Ledger, p *chain.Progress, ev *pb.Evidence) (bool, error) {
	if err := limits.CheckEvidence(ev); err != nil {
		return false, err
	}
	final := ledger.Height() // read first: the epoch must be at least this new
	epoch, err := ledger.Epoch(ev.Epoch)
	if err != nil || epoch == nil || tooEarly(ev, final) || !fitsAlone(p.State, ev) {
		return false, nil //nolint:nilerr // it cannot be judged or charged here, which is not the peer's fault
	}
	if uint64(ev.Seat) >= uint64(len(epoch.Committee())) {
		return false, fmt.Errorf("false accusation: epoch %d has no seat %d", ev.Epoch, ev.Seat)
	}
	a := &accusation{evidence: ev, fault: faultKey(p.Origin, ev), validator: epoch.Committee()[ev.Seat].Address, origin: origin.Of(p)}
	if height, err := e.faultHeight(ledger, final, epoch, ev); err == nil {
		if done, _ := e.charged(&pb.Charge{Fault: a.fault, Validator: a.validator, Height: height}); done {
			return false, nil // before the costly checks, since anyone can repeat it
		}
	}
	displaced, ok := e.slotFor(ledger, p, a)
	if !ok {
		return false, nil
	}
	if err := epoch.VerifyEvidence(ev); err != nil {
		return false, fmt.Errorf("false accusation: %w", err)
	}
	if _, err := e.owed(ledger, p, a); err != nil && !errors.Is(err, errUnripe) || !e.hold(a, displaced) {
		return false, nil
	}
	e.cfg.Logger.Error("A validator has provably misbehaved", "validator", types.Address(a.validator),
		"fault", ev.Kind.String(), "epoch", ev.Epoch, "consensus_height", ev.Height, "round", ev.Round)
	return true, nil
}

// tooEarly reports whether evidence lies too far above the final height to be judged.
func tooEarly(ev *pb.Evidence, final uint64) bool {
	if ev.Kind != pb.FaultKind_FAULT_KIND_INVALID_CERTIFICATE {
		return ev.Height > final+evidenceLead
	}
	// The threshold key is known two heights on. The offender chose the certificate's height freely.
	return ev.Height > final+3 || ev.Header.GetParentCertificate().GetHeight() > final+2
}

// slotFor reports whether an accusation has a slot, and whose that is, if any.
func (e *Pool) slotFor(ledger chain.Ledger, p *chain.Progress, a *accusation) (displaced *accusation, ok bool) {
	e.mu.Lock()
	others, repeated := e.against(a)
	full := len(others) >= pendingPerValidator || len(e.pending) >= maxPending
	e.mu.Unlock()
	if repeated || !full {
		return nil, !repeated
	}
	for _, other := range others {
		if e.aging(ledger, p, other.evidence) {
			return other, !e.aging(ledger, p, a.evidence)
		}
	}
	return nil, false
}

// against returns what is held against the same validator, and whether the same fault is. The caller holds mu.
func (e *Pool) against(a *accusation) (others []*accusation, repeated bool) {
	for _, other := range e.pending {
		if other.origin == a.origin && bytes.Equal(other.validator, a.validator) {
			others, repeated = append(others, other), repeated || bytes.Equal(other.fault, a.fault)
		}
	}
	return others, repeated
}

// hold adds an accusation, unless another has taken its slot meanwhile.
func (e *Pool) hold(a, displaced *accusation) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	others, repeated := e.against(a)
	switch at := slices.Index(e.pending, displaced); {
	case repeated:
		return false
	case at >= 0:
		e.pending[at] = a
	case len(others) >= pendingPerValidator || len(e.pending) >= maxPending:
		return false
	default:
		e.pending = append(e.pending, a)
	}
	return true
}

func (e *Pool) held() []*accusation {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.pending)
}

// Pending returns the evidence that no block holds yet, oldest first.
func (e *Pool) Pending(p *chain.Progress) []*pb.Evidence {
	var list []*pb.Evidence
	for _, a := range e.held() {
		if a.origin == origin.Of(p) {
			list = append(list, a.evidence)
		}
	}
	slices.SortStableFunc(list, func(a, b *pb.Evidence) int { return cmp.Compare(a.Height, b.Height) })
	return list
}

// Sweep drops the evidence that no block after p can charge.
func (e *Pool) Sweep(ledger chain.Ledger, p *chain.Progress) {
	for _, a := range e.held() {
		if _, err := e.owed(ledger, p, a); err != nil && !errors.Is(err, errUnripe) {
			e.mu.Lock()
			e.pending = slices.DeleteFunc(e.pending, func(other *accusation) bool { return other == a })
			e.mu.Unlock()
		}
	}
}
