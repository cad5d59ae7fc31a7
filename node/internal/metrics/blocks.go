package metrics

import (
	"bytes"
	"time"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/execution"
)

// Blocks wraps a publisher so that each executed block is measured. signed says
// that commits show who signed, which they do not in pipelined mode.
func (m *Metrics) Blocks(next types.BlockEventPublisher, states sm.Store, self types.Address, signed bool) types.BlockEventPublisher {
	if m.consensus == nil {
		return next
	}
	return &blockMeter{BlockEventPublisher: next, Metrics: m, states: states, self: self, signed: signed}
}

type blockMeter struct {
	types.BlockEventPublisher
	*Metrics
	states   sm.Store
	self     types.Address
	signed   bool
	lastTime time.Time
}

func (b *blockMeter) PublishEventNewBlock(event types.EventDataNewBlock) error {
	m, block := b.consensus, event.Block
	size := float64(block.Size())
	m.CommittedHeight.Set(float64(block.Height))
	m.NumTxs.Set(float64(len(block.Txs)))
	m.TotalTxs.Add(float64(len(block.Txs)))
	m.BlockSizeBytes.Set(size)
	m.ChainSizeBytes.Add(size)
	if !b.lastTime.IsZero() {
		m.BlockIntervalSeconds.Observe(block.Time.Sub(b.lastTime).Seconds())
	}
	b.lastTime = block.Time
	var offenders, offendersPower float64
	for _, misbehavior := range block.Evidence.Evidence.ToABCI() {
		offenders, offendersPower = offenders+1, offendersPower+float64(misbehavior.Validator.Power)
	}
	m.ByzantineValidators.Set(offenders)
	m.ByzantineValidatorsPower.Set(offendersPower)
	// The state after the block holds the set that signs it as its last.
	if state, err := b.states.Load(); err == nil {
		m.Validators.Set(float64(state.LastValidators.Size()))
		m.ValidatorsPower.Set(float64(state.LastValidators.TotalVotingPower()))
	}
	if set, err := execution.LoadPowers(b.states, block.Height-1); err == nil && set.Size() == block.LastCommit.Size() {
		b.measureCommit(block, set)
	}
	return b.BlockEventPublisher.PublishEventNewBlock(event)
}

func (b *blockMeter) measureCommit(block *types.Block, set *types.ValidatorSet) {
	m, label := b.consensus, []string{"validator_address", b.self.String()}
	var missing, missingPower, ownPower float64
	for i, validator := range set.Validators {
		absent := b.signed && block.LastCommit.Signatures[i].BlockIDFlag == types.BlockIDFlagAbsent
		if absent {
			missing, missingPower = missing+1, missingPower+float64(validator.VotingPower)
		}
		if !bytes.Equal(validator.Address, b.self) {
			continue
		}
		ownPower = float64(validator.VotingPower)
		if b.signed {
			m.ValidatorMissedBlocks.With(label...).Add(oneIf(absent))
			if !absent {
				m.ValidatorLastSignedHeight.With(label...).Set(float64(block.Height))
			}
		}
	}
	m.ValidatorPower.With(label...).Set(ownPower)
	if b.signed {
		m.MissingValidators.Set(missing)
		m.MissingValidatorsPower.Set(missingPower)
	}
}
