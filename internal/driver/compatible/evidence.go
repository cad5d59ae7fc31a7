package compatible

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/libs/clist"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// pickEvidence returns a new block's charges, and its evidence: CometBFT's own, then the charges' mirrors.
func (m *Mode) pickEvidence(b *chain.Branch, p *chain.Progress) ([]*pb.Charge, types.EvidenceList) {
	room := max(0, min(p.State.ConsensusParams.Evidence.MaxBytes, chain.Room(p.State), limits.MaxCometEvidenceBytes))
	picked := m.cfg.Charges.Pick(b, p)
	for charges.SizeOf(charges.Mirrors(picked)) > room {
		picked = picked[:len(picked)-1]
	}
	own := m.pickOwn(p, room-charges.SizeOf(charges.Mirrors(picked)))
	picked = slices.DeleteFunc(picked, namedIn(own))
	return picked, append(own, charges.Mirrors(picked)...)
}

// pickOwn picks CometBFT's own evidence by the rules for charges: one for a validator, and
// ever more rarely if it stays pending. The caller holds mu.
func (m *Mode) pickOwn(p *chain.Progress, room int64) (own types.EvidenceList) {
	named, turns := accused{}, map[string]uint64{}
	for _, ev := range pendingIn(m.cfg.CometEvidence, room) {
		if named.repeatedBy(ev) != nil || charges.Expired(p, ev.Height(), ev.Time()) {
			continue
		}
		size, hash := charges.SizeOf(types.EvidenceList{ev}), string(ev.Hash())
		if size > room || turns[hash] > 0 || m.checkOwn(ev) != nil {
			continue
		}
		named.add(ev)
		if turns[hash] = m.turns[hash] + 1; charges.OfferedIn(turns[hash]) {
			own, room = append(own, ev), room-size
		}
	}
	m.turns = turns
	return own
}

// unlistedBytes bounds what is read from a pool's store, which takes quadratic time.
const unlistedBytes = 256 << 10

// pendingIn returns a pool's evidence, some of it twice. The list that it gossips lacks what was first
// seen in a proposal. PendingEvidence stops at the first piece that does not fit, and so hides all behind it.
func pendingIn(pool sm.EvidencePool, room int64) (pending []types.Evidence) {
	if listed, ok := pool.(interface{ EvidenceFront() *clist.CElement }); ok {
		for e := listed.EvidenceFront(); e != nil; e = e.Next() {
			pending = append(pending, e.Value.(types.Evidence))
		}
		room = min(room, unlistedBytes)
	}
	stored, _ := pool.PendingEvidence(room)
	return append(pending, stored...)
}

// checkOwn checks CometBFT's own evidence. A peer chose it, and must not be able to stop the node with it.
func (m *Mode) checkOwn(list ...types.Evidence) error {
	return rescue.Do("checking evidence", func() error { return m.cfg.CometEvidence.CheckEvidence(list) })
}

// accused holds the addresses of the validators whom evidence names.
type accused map[string]bool

func (a accused) add(ev types.Evidence) {
	for _, m := range ev.ABCI() {
		a[string(m.Validator.Address)] = true
	}
}

// repeatedBy returns a validator whom more evidence names again, or nil.
func (a accused) repeatedBy(ev types.Evidence) []byte {
	for _, m := range ev.ABCI() {
		if a[string(m.Validator.Address)] {
			return m.Validator.Address
		}
	}
	return nil
}

// namedIn returns a test of whether CometBFT's own evidence already accuses a charge's validator.
func namedIn(own types.EvidenceList) func(*pb.Charge) bool {
	named := accused{}
	for _, ev := range own {
		named.add(ev)
	}
	return func(c *pb.Charge) bool { return named[string(c.Validator)] }
}

// checkEvidence checks that a block's evidence is true evidence of CometBFT's, and then the charges' mirrors.
// inherited says that CometBFT or protocol version 1 may have made the block, and they can accuse a validator twice.
func (m *Mode) checkEvidence(all types.EvidenceList, list []*pb.Charge, inherited bool) error {
	own := len(all) - len(list)
	same := func(a, b types.Evidence) bool { return bytes.Equal(a.Bytes(), b.Bytes()) }
	if own < 0 || !slices.EqualFunc(all[own:], charges.Mirrors(list), same) {
		return errors.New("the block's evidence does not match its charges")
	}
	if err := m.checkOwn(all[:own]...); err != nil {
		return err
	}
	named := accused{}
	for _, ev := range all[:own] {
		if validator := named.repeatedBy(ev); validator != nil && !inherited {
			return fmt.Errorf("the block's evidence accuses %X twice", validator)
		}
		named.add(ev)
	}
	if slices.ContainsFunc(list, namedIn(all[:own])) {
		return errors.New("the block charges a validator whom its other evidence accuses")
	}
	return nil
}
