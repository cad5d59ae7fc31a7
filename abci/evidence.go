package abci

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/cometbft/cometbft/crypto/tmhash"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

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

// evidencePool holds LinSBFT's evidence until a block includes it. To CometBFT's
// executor it is the evidence pool, and passes CometBFT's own types through.
type evidencePool struct {
	d *Driver
	// offer is the evidence for the block being built. The driver's mu guards it.
	offer types.EvidenceList

	mu      sync.Mutex
	pending map[string]*pb.Evidence
}

func newEvidencePool(d *Driver) *evidencePool {
	return &evidencePool{d: d, pending: map[string]*pb.Evidence{}}
}

// faultKey names a fault, whichever pair of messages proves it. The origin keeps
// apart the consensus chains before and after a spell under CometBFT.
func faultKey(origin int64, ev *pb.Evidence) []byte {
	var key []byte
	for _, part := range []uint64{uint64(origin), uint64(ev.Kind), ev.Epoch, ev.Height, uint64(ev.Round), uint64(ev.Seat)} {
		key = binary.BigEndian.AppendUint64(key, part)
	}
	return tmhash.Sum(key)
}

func (e *evidencePool) included(key []byte) (bool, error) {
	return e.d.cfg.BlockDB.Has(slices.Concat(includedPrefix, key))
}

// AddEvidence takes evidence from the machine or a peer, and reports whether it
// is new, and so worth passing on. An error means that it is a false accusation.
func (d *Driver) AddEvidence(ledger Ledger, ev *pb.Evidence) (bool, error) {
	e, p := d.evidence, d.Progress()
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
	if _, err := d.chargeFor(ledger, p, ev); errors.Is(err, errExpired) || !e.hasRoom(key, ev) {
		return false, nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.pending[string(key)] = ev
	d.cfg.Logger.Error("A validator has provably misbehaved", "validator", types.Address(epoch.Committee()[ev.Seat].Address),
		"fault", ev.Kind.String(), "epoch", ev.Epoch, "consensus_height", ev.Height, "round", ev.Round)
	return true, nil
}

func (e *evidencePool) hasRoom(key []byte, ev *pb.Evidence) bool {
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

// PendingEvidence returns the evidence that no block holds yet, oldest first.
func (d *Driver) PendingEvidence() []*pb.Evidence {
	d.evidence.mu.Lock()
	defer d.evidence.mu.Unlock()
	return slices.SortedFunc(maps.Values(d.evidence.pending), func(a, b *pb.Evidence) int { return cmp.Compare(a.Height, b.Height) })
}

func (e *evidencePool) forget(key []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.pending, string(key))
}

func (e *evidencePool) ripe(b *Branch, p *Progress) bool { return len(e.charge(b, p)) > 0 }

// charge picks the evidence for a new block.
func (e *evidencePool) charge(b *Branch, p *Progress) []*pb.Charge {
	var charges []*pb.Charge
	for _, ev := range e.d.PendingEvidence() {
		charge, err := e.d.chargeFor(b.Ledger, p, ev)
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
	size := (&types.EvidenceData{Evidence: mirrors(charges)}).ByteSize()
	return len(charges) <= chargesPerBlock &&
		max(size, int64((&pb.Payload{Charges: charges}).Size())) <= state.ConsensusParams.Evidence.MaxBytes
}

// fresh checks that a fault is in no earlier block, and not among the charges before it.
func (e *evidencePool) fresh(b *Branch, before []*pb.Charge, charge *pb.Charge) error {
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

// check verifies the charges in a proposal.
func (e *evidencePool) check(b *Branch, p *Progress, charges []*pb.Charge) error {
	if len(charges) > 0 && !b.Complete && p.Height < b.Tip.PayloadHeight {
		return errors.New("evidence cannot be checked without the payloads in flight")
	}
	for i, charge := range charges {
		if charge.Evidence == nil || i == chargesPerBlock {
			return errors.New("a charge has no evidence, or there are too many")
		}
		want, err := e.d.chargeFor(b.Ledger, p, charge.Evidence)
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

// PendingEvidence implements [sm.EvidencePool].
func (e *evidencePool) PendingEvidence(maxBytes int64) ([]types.Evidence, int64) {
	ours := (&types.EvidenceData{Evidence: e.offer}).ByteSize()
	list, size := e.d.cfg.CometEvidence.PendingEvidence(max(0, maxBytes-ours))
	return append(list, e.offer...), size + ours
}

// Update implements [sm.EvidencePool].
func (e *evidencePool) Update(state sm.State, list types.EvidenceList) {
	for _, ev := range list {
		key := mirroredFault(ev)
		if key == nil {
			continue
		}
		if err := e.d.cfg.BlockDB.SetSync(slices.Concat(includedPrefix, key), []byte{markVersion}); err != nil {
			panic(err) // the interface has no error; the driver turns this into one
		}
		e.forget(key)
	}
	e.d.cfg.CometEvidence.Update(state, list)
}

// AddEvidence implements [sm.EvidencePool].
func (e *evidencePool) AddEvidence(ev types.Evidence) error {
	return e.d.cfg.CometEvidence.AddEvidence(ev)
}

// CheckEvidence implements [sm.EvidencePool].
func (e *evidencePool) CheckEvidence(list types.EvidenceList) error {
	return e.d.cfg.CometEvidence.CheckEvidence(list)
}
