package chain

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/tmhash"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// median is WeightedMedian as one release of CometBFT has it.
type median struct{ countsNil, later, byNanos bool }

// proposed is the time that each release gives its own blocks.
var proposed = map[string]median{
	"v0.38.21":          {countsNil: true, byNanos: true},
	"v0.39.4":           {countsNil: true},
	"v0.38.27, v0.40.1": {later: true},
}

func (m median) of(commit *types.Commit, set *types.ValidatorSet) time.Time {
	list, total := make([]*stamp, commit.Size()), int64(0)
	for i, sig := range commit.Signatures {
		if sig.BlockIDFlag == types.BlockIDFlagCommit || m.countsNil && sig.BlockIDFlag == types.BlockIDFlagNil {
			list[i] = &stamp{sig.Timestamp, set.Validators[i].VotingPower}
			total += list[i].power
		}
	}
	sort.Slice(list, func(i, j int) bool {
		switch {
		case list[i] == nil || list[j] == nil:
			return list[i] != nil
		case m.byNanos:
			return list[i].at.UnixNano() < list[j].at.UnixNano()
		}
		return list[i].at.Before(list[j].at)
	})
	left := total / 2
	for _, s := range list {
		if left < s.power || !m.later && left == s.power {
			return s.at
		}
		left -= s.power
	}
	panic("no median")
}

// signers is a state after one block, with its validators' keys.
type signers struct {
	sm.State
	keys map[string]ed25519.PrivKey
}

func signersOf(t *testing.T, powers ...int64) signers {
	s := signers{keys: map[string]ed25519.PrivKey{}}
	genesis := &types.GenesisDoc{ChainID: "test", GenesisTime: time.Unix(1_700_000_000, 0).UTC()}
	for i, power := range powers {
		key := ed25519.GenPrivKeyFromSecret(fmt.Append(nil, i))
		s.keys[string(key.PubKey().Address())] = key
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: key.PubKey(), Power: power})
	}
	var err error
	s.State, err = sm.MakeGenesisState(genesis)
	require.NoError(t, err)
	hash := tmhash.Sum(nil)
	s.LastBlockHeight, s.LastValidators = 1, s.Validators
	s.LastBlockID = types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}}
	return s
}

func (s signers) commit(t *testing.T, ballot func(seat int) (types.BlockIDFlag, time.Time)) *types.Commit {
	commit := &types.Commit{Height: s.LastBlockHeight, Round: math.MaxInt32, BlockID: s.LastBlockID}
	for seat, v := range s.LastValidators.Validators {
		commit.Signatures = append(commit.Signatures, types.NewCommitSigAbsent())
		if flag, at := ballot(seat); flag != types.BlockIDFlagAbsent {
			sig := &commit.Signatures[seat]
			*sig = types.CommitSig{BlockIDFlag: flag, ValidatorAddress: v.Address, Timestamp: at}
			var err error
			sig.Signature, err = s.keys[string(v.Address)].Sign(commit.VoteSignBytes(s.ChainID, int32(seat)))
			require.NoError(t, err)
		}
	}
	return commit
}

// minority draws seats that hold under a third of the stake.
func (s signers) minority(random *rand.Rand) map[int]bool {
	seats, held := map[int]bool{}, int64(0)
	for _, seat := range random.Perm(s.Validators.Size()) {
		if power := s.Validators.Validators[seat].VotingPower; 3*(held+power) < s.Validators.TotalVotingPower() {
			seats[seat], held = true, held+power
		}
	}
	return seats
}

func (s signers) block(commit *types.Commit, txs ...types.Tx) *types.Block {
	return MakeBlock(s.State, txs, commit, nil, s.Validators.Validators[0].Address)
}

// honest draws a time in the second after the last block's.
func (s signers) honest(random *rand.Rand) time.Time {
	return s.LastBlockTime.Add(time.Duration(1+random.IntN(1000)) * time.Millisecond)
}

func (s signers) spoiling(random *rand.Rand) time.Time {
	times := []time.Time{
		{}, time.Unix(0, 0), s.LastBlockTime, s.LastBlockTime.Add(1), s.LastBlockTime.Add(time.Hour),
		s.LastBlockTime.AddDate(300, 0, 0), s.LastBlockTime.AddDate(-400, 0, 0), time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
	}
	return times[random.IntN(len(times))].UTC()
}

// eachCommittee draws 1 to 16 validators. Small powers make ties, by rounding too.
func eachCommittee(t *testing.T, test func(signers, *rand.Rand)) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		powers, most := make([]int64, 1+random.IntN(16)), []int64{1, 3, 1000, types.MaxTotalVotingPower / 16}[random.IntN(4)]
		for i := range powers {
			powers[i] = 1 + random.Int64N(most)
		}
		test(signersOf(t, powers...), random)
	}
}

func TestAMinorityCannotStopOrAdvanceTheTime(t *testing.T) {
	eachCommittee(t, func(s signers, random *rand.Rand) {
		faulty, offline, spoiling := s.minority(random), s.minority(random), s.spoiling(random)
		block := s.block(s.commit(t, func(seat int) (types.BlockIDFlag, time.Time) {
			switch {
			case offline[seat]:
				return types.BlockIDFlagAbsent, time.Time{}
			case faulty[seat]:
				return types.BlockIDFlagCommit, spoiling
			}
			return types.BlockIDFlagCommit, s.honest(random)
		}))
		require.NoError(t, Validate(s.State, block))
		require.True(t, HasNewTime(s.State, block))
		require.WithinRange(t, block.Time, s.LastBlockTime.Add(1), s.LastBlockTime.Add(time.Second))
	})
}

func TestHonestSignersGiveATimeThatOldAndNewReleasesAccept(t *testing.T) {
	eachCommittee(t, func(s signers, random *rand.Rand) {
		offline := s.minority(random)
		block := s.block(s.commit(t, func(seat int) (types.BlockIDFlag, time.Time) {
			if offline[seat] {
				return types.BlockIDFlagAbsent, time.Time{}
			}
			return types.BlockIDFlagCommit, s.honest(random)
		}))
		require.NoError(t, s.ValidateBlock(block))
		require.Equal(t, proposed["v0.38.21"].of(block.LastCommit, s.LastValidators), block.Time)
		require.Equal(t, proposed["v0.39.4"].of(block.LastCommit, s.LastValidators), block.Time)
	})
}

func TestEachReleasesOwnTimeIsValidAndNoOther(t *testing.T) {
	eachCommittee(t, func(s signers, random *rand.Rand) {
		faulty, against := s.minority(random), s.minority(random)
		commit := s.commit(t, func(seat int) (types.BlockIDFlag, time.Time) {
			flag := types.BlockIDFlagCommit
			if against[seat] {
				flag = []types.BlockIDFlag{types.BlockIDFlagNil, types.BlockIDFlagAbsent}[random.IntN(2)]
			}
			if faulty[seat] {
				return flag, s.spoiling(random)
			}
			return flag, s.honest(random)
		})
		known := []time.Time{median{}.of(commit, s.LastValidators)} // v0.40.1 accepts this too
		for _, release := range proposed {
			known = append(known, release.of(commit, s.LastValidators))
		}
		other := commit.Signatures[random.IntN(commit.Size())].Timestamp
		for _, at := range append(slices.Clone(known), other) {
			block := s.block(commit)
			block.Time = at
			err := Validate(s.State, block)
			require.Equal(t, slices.ContainsFunc(known, at.Equal) && at.After(s.LastBlockTime), err == nil, "%v: %v", at, err)
		}
	})
}

func TestAFullBlockFitsItsLimit(t *testing.T) {
	for _, c := range []struct{ last, present int }{{1, 1}, {60, 60}, {60, 1}, {1, 60}} {
		s := signersOf(t, slices.Repeat([]int64{1}, c.last)...)
		s.Validators = signersOf(t, slices.Repeat([]int64{1}, c.present)...).Validators
		s.ConsensusParams.Block.MaxBytes, s.LastBlockHeight = 200_000, math.MaxInt64-1
		s.ChainID, s.AppHash, s.LastResultsHash = fmt.Sprintf("%050d", 0), tmhash.Sum(nil), tmhash.Sum(nil)
		commit := s.commit(t, func(int) (types.BlockIDFlag, time.Time) {
			return types.BlockIDFlagCommit, time.Unix(-1, 999_999_999).UTC()
		})
		const framing = 4
		tx := make(types.Tx, Room(s.State)-framing)
		require.NoError(t, PreCheck(s.State)(tx))
		require.Error(t, PreCheck(s.State)(make(types.Tx, len(tx)+1)))
		require.LessOrEqual(t, s.block(commit, tx).Size(), 200_000, c)
	}
}

func TestHistoryMayHaveEitherOfTwoTimesThatWrapToOne(t *testing.T) {
	s := signersOf(t, 10, 10, 10, 10)
	honest := s.LastBlockTime.Add(2 * time.Second)
	times := []time.Time{honest.Add(-time.Second), honest.Add(math.MaxInt64).Add(math.MaxInt64).Add(2), honest, honest.Add(time.Second)}
	block := s.block(s.commit(t, func(i int) (types.BlockIDFlag, time.Time) { return types.BlockIDFlagCommit, times[i] }))
	for i, at := range times[:3] {
		block.Time = at
		require.Equal(t, i > 0, Validate(s.State, block) == nil, "time %d", i)
	}
}
