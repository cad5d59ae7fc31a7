package loop

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	cmtcrypto "github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/view"
)

const stallLogInterval = 10 * time.Second

// reporter keeps the log and the network up to date.
type reporter struct {
	network   Network
	address   []byte
	pipelined bool
	timeout   time.Duration
	logger    log.Logger

	epoch         *consensus.Epoch
	progress      *chain.Progress
	stallLoggedAt time.Time
}

func (r *reporter) moved(s consensus.Status, progress *chain.Progress, catchingUp bool) {
	last := *r
	r.epoch, r.progress = s.Epoch, progress
	newEpoch := last.epoch == nil || last.epoch.Number() != s.Epoch.Number()
	if progress != last.progress {
		r.network.SetHeight(progress.Height)
	}
	if newEpoch || progress != last.progress && progress.State.LastHeightValidatorsChanged+1 >= last.progress.Height {
		r.network.SetValidators(validatorKeys(s.Epoch, progress))
	}
	switch {
	case catchingUp:
	case newEpoch:
		r.logEpoch(s, progress)
	case s.Epoch.GroupKey() != nil && last.epoch.GroupKey() == nil:
		r.logger.Info("The threshold key is ready", "epoch", s.Epoch.Number(), "group_key", fmt.Sprintf("%.8X…", s.Epoch.GroupKey()))
	}
}

// validatorKeys lists everyone who may send or be sent a vote or a precommit.
func validatorKeys(epoch *consensus.Epoch, progress *chain.Progress) []cmtcrypto.PubKey {
	var keys []cmtcrypto.PubKey
	seen := map[string]bool{}
	add := func(key cmtcrypto.PubKey) {
		if id := string(key.Bytes()); !seen[id] {
			seen[id], keys = true, append(keys, key)
		}
	}
	for _, member := range epoch.Committee() {
		if key, err := crypto.ParseConsensusKey(member.KeyType, member.Key); err == nil {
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

func (r *reporter) logEpoch(s consensus.Status, progress *chain.Progress) {
	e := s.Epoch
	r.logger.Info("Entered an epoch", "epoch", e.Number(), "start_height", e.StartHeight(), "version", e.Version(),
		"seats", len(e.Committee()), "total_power", s.Quorum.Total(), "needed_power", s.Quorum.Needed(), "seated", e.Seat(r.address) >= 0)
	if r.pipelined || !e.Rules().BySeats {
		return
	}
	faults := int(s.Quorum.Total() - s.Quorum.Needed())
	if power, share := chain.StallingStake(progress.State.Validators, e.Committee(), faults); share < 1.0/3 {
		r.logger.Error("Validators with under a third of the stake hold enough seats to stall the chain, though not to fork it",
			"seats", faults+1, "power", power, "share", fmt.Sprintf("%.1f%%", 100*share))
	}
}

func (r *reporter) stalled(now time.Time, s *view.View, progress *chain.Progress, absent []int) {
	r.network.Stalled()
	if now.Sub(r.stallLoggedAt) < stallLogInterval || now.Sub(s.Since) < 4*r.timeout {
		return
	}
	r.stallLoggedAt = now
	present := func(seat int) bool { return !slices.Contains(absent, seat) }
	slices.SortStableFunc(absent, func(a, b int) int { return cmp.Compare(s.Quorum.Power(b), s.Quorum.Power(a)) })
	var names []string
	for _, seat := range absent[:min(len(absent), 16)] {
		names = append(names, types.Address(s.Epoch.Committee()[seat].Address).String())
	}
	r.logger.Error("The chain is stalled", "height", progress.Height+1, "round", s.Round,
		"present", len(s.Epoch.Committee())-len(absent), "present_power", s.Quorum.Held(present), "needed_power", s.Quorum.Needed(),
		"waiting_for", strings.Join(names, ","))
	if progress.Height == progress.Origin && progress.State.LastBlockHeight > 0 && s.Quorum.Met(present) {
		r.logger.Error("No block is accepted since the swap. Validators may be locked on different blocks from CometBFT: "+
			"start them all under CometBFT, let them commit this height, and swap again", "height", progress.Height+1)
	}
}
