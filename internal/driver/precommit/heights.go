package precommit

import (
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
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

// FinalRound lies above the round of every early precommit, and below the mark of an origin
// that can have them. Only final blocks are signed in it, so whoever signed early still can.
const FinalRound = 2 * consensus.MaxLockRound

// Allows reports whether a height's precommits may have a round. The first after an origin marks it, and no other may.
func Allows(p *chain.Progress, height int64, round int32) bool {
	if height == p.Origin+1 {
		return round == origin.RoundOf(p.OriginVersion)
	}
	_, marks := origin.VersionOf(round)
	return !marks && round <= FinalRound
}

// SignsEarly reports whether the block after p is precommitted beside the votes for its child. The first
// after an origin is not, so that an unfinished swap can go back. Nor is one that some validators cannot vote on.
func SignsEarly(p *chain.Progress, epoch *consensus.Epoch) bool {
	return p.Height > p.Origin && epoch.ReportsLocks() && len(epoch.Committee()) == p.State.Validators.Size()
}

// RoundOfLock returns the round of the precommits that go with a [consensus.Lock].
func RoundOfLock(round uint32) int32 {
	if int32(round) >= origin.RoundOf(consensus.Version) {
		round++
	}
	return int32(round)
}

// Rounds returns the rounds in which to sign the final block after p: first, and last if that makes no commit.
func Rounds(p *chain.Progress, f chain.Final) (first, last int32) {
	if p.Height == p.Origin {
		return origin.RoundOf(p.OriginVersion), origin.RoundOf(p.OriginVersion)
	}
	if !SignsEarly(p, f.Epoch) {
		return 0, 0
	}
	if round, locked := f.Epoch.LockRound(f.Proof.Header, f.Proof.Child); locked {
		return RoundOfLock(round), FinalRound
	}
	return FinalRound, FinalRound
}
