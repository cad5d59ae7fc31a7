package engine

import (
	"fmt"
	"strings"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/encoding"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/abci"
	"github.com/linsbft/linsbft/consensus"
)

const stallLogInterval = 10 * time.Second

// reporter remembers what the log, the peers and the network were last told.
type reporter struct {
	due      bool
	epoch    *consensus.Epoch
	progress *abci.Progress
	told     string

	toldAt, remindedAt, stallLoggedAt time.Time
}

func (r *era) report(now time.Time, s consensus.Status, progress *abci.Progress, due, stalled bool) {
	last := r.reports
	r.reports.due, r.reports.epoch, r.reports.progress = due, s.Epoch, progress
	newEpoch := last.epoch == nil || last.epoch.Number() != s.Epoch.Number()
	if progress != last.progress {
		r.cfg.Network.SetHeight(progress.Height)
	}
	if newEpoch || progress != last.progress && progress.State.LastHeightValidatorsChanged+1 >= last.progress.Height {
		r.cfg.Network.SetValidators(validatorKeys(s.Epoch, progress))
	}
	switch {
	case r.CatchingUp():
	case newEpoch:
		r.logEpoch(s, progress)
	case s.Epoch.GroupKey() != nil && last.epoch.GroupKey() == nil:
		r.cfg.Logger.Info("The threshold key is ready", "epoch", s.Epoch.Number(), "group_key", fmt.Sprintf("%.8X…", s.Epoch.GroupKey()))
	}
	if stalled {
		r.cfg.Network.Stalled()
		r.logStall(now, s, progress)
	}
}

// validatorKeys lists everyone who may send or be sent a vote or a precommit.
func validatorKeys(epoch *consensus.Epoch, progress *abci.Progress) []crypto.PubKey {
	var keys []crypto.PubKey
	seen := map[string]bool{}
	add := func(key crypto.PubKey) {
		if id := string(key.Bytes()); !seen[id] {
			seen[id], keys = true, append(keys, key)
		}
	}
	for _, member := range epoch.Committee() {
		if key, err := encoding.PubKeyFromTypeAndBytes(member.KeyType, member.Key); err == nil {
			add(key)
		}
	}
	state := progress.State
	for _, set := range []*types.ValidatorSet{state.Validators, state.NextValidators, state.LastValidators} {
		for _, v := range set.Validators {
			add(v.PubKey)
		}
	}
	return keys
}

func (r *era) logEpoch(s consensus.Status, progress *abci.Progress) {
	e := s.Epoch
	r.cfg.Logger.Info("Entered an epoch", "epoch", e.Number(), "start_height", e.StartHeight(),
		"seats", len(e.Committee()), "quorum", e.Quorum(), "seated", e.Seat(r.cfg.Key.PubKey().Address()) >= 0)
	if r.cfg.Pipelined {
		return
	}
	if power, share := abci.StallingStake(progress.State.Validators, e.Committee(), e.Faults()); share < 1.0/3 {
		r.cfg.Logger.Error("Validators with under a third of the stake hold enough seats to stall the chain, though not to fork it",
			"seats", e.Faults()+1, "power", power, "share", fmt.Sprintf("%.1f%%", 100*share))
	}
}

func (r *era) logStall(now time.Time, s consensus.Status, progress *abci.Progress) {
	absent := r.machine.Absent(now)
	if now.Sub(r.reports.stallLoggedAt) < stallLogInterval || now.Sub(r.view.Load().Since) < 4*r.cfg.Timing.Timeout {
		return
	}
	r.reports.stallLoggedAt = now
	var names []string
	for _, seat := range absent[:min(len(absent), 16)] {
		names = append(names, types.Address(s.Epoch.Committee()[seat].Address).String())
	}
	r.cfg.Logger.Error("The chain is stalled", "height", progress.Height+1, "round", s.Round,
		"present", len(s.Epoch.Committee())-len(absent), "quorum", s.Epoch.Quorum(), "waiting_for", strings.Join(names, ","))
	if progress.Height == progress.Origin && progress.State.LastBlockHeight > 0 && len(absent) <= s.Epoch.Faults() {
		r.cfg.Logger.Error("No block is accepted since the swap. Validators may be locked on different blocks from CometBFT: "+
			"start them all under CometBFT, let them commit this height, and swap again", "height", progress.Height+1)
	}
}
