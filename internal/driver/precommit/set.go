// Package precommit verifies and collects CometBFT precommits for one height.
package precommit

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/limits"
)

// Rules say what a valid precommit for a height is.
type Rules struct {
	ChainID    string
	Height     int64
	Validators *types.ValidatorSet
	Extensions bool
	// Verified, which may be nil, spares checking a signature twice.
	Verified *Verified
}

// Verify checks a precommit for a block, with its extension's signature.
func (r Rules) Verify(v *types.Vote) error {
	if err := v.ValidateBasic(); err != nil {
		return err
	}
	if v.Type != cmtproto.PrecommitType || v.Height != r.Height || v.BlockID.IsZero() {
		return fmt.Errorf("not a precommit for a block of height %d", r.Height)
	}
	if int(v.ValidatorIndex) >= r.Validators.Size() {
		return fmt.Errorf("the precommit is by validator %d of %d", v.ValidatorIndex, r.Validators.Size())
	}
	if err := limits.CheckPrecommit(v, r.Validators.Size()); err != nil {
		return err
	}
	key := r.Verified.key(r.Validators.Validators[v.ValidatorIndex].PubKey)
	if r.Extensions {
		return v.VerifyVoteAndExtension(r.ChainID, key)
	}
	if len(v.Extension)+len(v.ExtensionSignature) > 0 {
		return errors.New("the precommit has an extension, but they are off")
	}
	return v.Verify(r.ChainID, key)
}

// VerifyCommit checks every signature of a commit, that they hold over 2/3 of the power,
// and that this node could serve it.
func (r Rules) VerifyCommit(c *types.ExtendedCommit) error {
	if err := limits.CheckCommit(c); err != nil {
		return err
	}
	commit := c.ToCommit()
	if err := r.Verified.setFor(r.ChainID, r.Validators, commit).VerifyCommit(r.ChainID, c.BlockID, r.Height, commit); err != nil {
		return err
	}
	if err := c.EnsureExtensions(r.Extensions); err != nil {
		return err
	}
	for i, sig := range c.ExtendedSignatures {
		validator := r.Validators.Validators[i]
		// Batch verification does not look at addresses, but the next block's time does.
		if sig.BlockIDFlag != types.BlockIDFlagAbsent && !bytes.Equal(sig.ValidatorAddress, validator.Address) {
			return fmt.Errorf("signature %d names the wrong validator", i)
		}
		if r.Extensions && sig.BlockIDFlag == types.BlockIDFlagCommit {
			if err := c.GetExtendedVote(int32(i)).VerifyExtension(r.ChainID, r.Verified.key(validator.PubKey)); err != nil {
				return fmt.Errorf("extension %d: %w", i, err)
			}
		}
	}
	return nil
}

// Set holds verified precommits for one block in one round.
type Set struct {
	Rules
	commit types.ExtendedCommit
	quorum consensus.Quorum
}

// NewSet returns an empty set.
func NewSet(rules Rules, round int32, id types.BlockID) *Set {
	sigs := slices.Repeat([]types.ExtendedCommitSig{types.NewExtendedCommitSigAbsent()}, rules.Validators.Size())
	powers := make([]int64, len(sigs))
	for i, v := range rules.Validators.Validators {
		powers[i] = v.VotingPower
	}
	// CometBFT's commit takes over 2/3, whatever the chain's fault model.
	quorum, err := consensus.NewQuorum(consensus.Static, powers)
	if err != nil {
		panic(err) // CometBFT's state holds no set that is empty or has such powers
	}
	return &Set{rules, types.ExtendedCommit{Height: rules.Height, Round: round, BlockID: id, ExtendedSignatures: sigs}, quorum}
}

// Round returns the round of the set's precommits.
func (s *Set) Round() int32 { return s.commit.Round }

// Wants reports whether a verified precommit belongs here and is new. One that came
// two heights early was verified before the block between could turn extensions on or off.
func (s *Set) Wants(v *types.Vote) bool {
	return v.Height == s.Height && v.Round == s.commit.Round && v.BlockID.Equals(s.commit.BlockID) &&
		s.Extensions == (len(v.ExtensionSignature) > 0) && !s.Has(int(v.ValidatorIndex))
}

// Has reports whether a validator's precommit is in the set.
func (s *Set) Has(index int) bool {
	return s.commit.ExtendedSignatures[index].BlockIDFlag == types.BlockIDFlagCommit
}

// Add counts a verified precommit, if the set wants it.
func (s *Set) Add(v *types.Vote) {
	if s.Wants(v) {
		s.commit.ExtendedSignatures[v.ValidatorIndex] = v.ExtendedCommitSig()
	}
}

// Enough reports whether over 2/3 of the power has signed.
func (s *Set) Enough() bool { return s.quorum.Met(s.Has) }

// Commit returns the precommits so far.
func (s *Set) Commit() *types.ExtendedCommit {
	commit := s.commit
	commit.ExtendedSignatures = slices.Clone(commit.ExtendedSignatures)
	return &commit
}

// Promising returns the rounds in which verified precommits for a block hold over 2/3 of the power.
func (r Rules) Promising(votes []*types.Vote, id types.BlockID) []int32 {
	var rounds []int32
	powers := map[int32]int64{}
	for _, v := range votes {
		if v.BlockID.Equals(id) {
			powers[v.Round] += r.Validators.Validators[v.ValidatorIndex].VotingPower
		}
	}
	for round, power := range powers {
		if power > r.Validators.TotalVotingPower()*2/3 {
			rounds = append(rounds, round)
		}
	}
	slices.Sort(rounds)
	return rounds
}

// Votes returns the precommits for the block that a commit holds.
func Votes(c *types.ExtendedCommit) []*types.Vote {
	var votes []*types.Vote
	for i, sig := range c.ExtendedSignatures {
		if sig.BlockIDFlag == types.BlockIDFlagCommit {
			votes = append(votes, c.GetExtendedVote(int32(i)))
		}
	}
	return votes
}

// DecodeVote decodes a precommit without verifying it.
func DecodeVote(encoded []byte) (*types.Vote, error) {
	v, err := limits.DecodePrecommit(encoded)
	if err != nil {
		return nil, err
	}
	return types.VoteFromProto(v)
}

// DecodeCommit decodes a commit without verifying it.
func DecodeCommit(encoded []byte) (*types.ExtendedCommit, error) {
	c, err := limits.DecodeCommit(encoded)
	if err != nil {
		return nil, err
	}
	return types.ExtendedCommitFromProto(c)
}
