package precommit

import (
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
)

// RulesAt returns the rules for the executed height or one of the two after it.
func RulesAt(p *chain.Progress, height int64) (Rules, bool) {
	sets := []*types.ValidatorSet{p.State.LastValidators, p.State.Validators, p.State.NextValidators}
	if height < max(p.Height, p.State.InitialHeight) || height > p.Height+2 {
		return Rules{}, false
	}
	return Rules{
		ChainID: p.State.ChainID, Height: height, Validators: sets[height-p.Height],
		Extensions: p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(height),
	}, true
}

// RoundAt returns the round of a height's precommits.
func RoundAt(p *chain.Progress, height int64) int32 {
	if height == p.Origin+1 {
		return origin.RoundOf(p.OriginVersion)
	}
	return 0
}
