package votelog

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// committee is an epoch of two members, and an address outside it.
type committee struct {
	epoch                *consensus.Epoch
	self, other, outside []byte
}

func newCommittee(t *testing.T) committee {
	set := types.NewValidatorSet([]*types.Validator{
		types.NewValidator(ed25519.GenPrivKey().PubKey(), 1), types.NewValidator(ed25519.GenPrivKey().PubKey(), 1),
	})
	members := chain.Committee(set, 2)
	epoch, err := consensus.NewEpoch(consensus.Chain{ID: "test", FaultModel: consensus.Static, Scheme: consensus.BLS{}},
		consensus.Origin(members, 0, 1, make([]byte, 32)))
	require.NoError(t, err)
	return committee{epoch, members[0].Address, members[1].Address, make([]byte, 20)}
}

func (c committee) config(path string, address []byte) Config {
	return Config{
		Path: path, Address: address, Seated: c.epoch.Seat(address) >= 0, Logger: log.NewNopLogger(),
		OriginVersion: consensus.Version, Executed: func() int64 { return 0 },
		Epoch: func(uint64) (*consensus.Epoch, error) { return c.epoch, nil },
	}
}

func TestAnotherValidatorsJournalIsNeverVotedOn(t *testing.T) {
	c, path := newCommittee(t), filepath.Join(t.TempDir(), "journal")
	open := func(address []byte) (*pb.VotingState, error) {
		var stored consensus.Stored
		l, err := Open(c.config(path, address), &stored)
		if err == nil {
			require.NoError(t, l.Close())
		}
		return stored.Voting, err
	}
	_, err := open(c.self)
	require.NoError(t, err)
	l, err := Open(c.config(path, c.other), &consensus.Stored{})
	require.NoError(t, err, "a journal without votes is anyone's")
	voting := &pb.VotingState{Epoch: 1, Height: 5}
	require.NoError(t, l.Record(consensus.Output{Voting: voting}))
	require.NoError(t, l.Close())

	_, err = open(c.self)
	require.ErrorIs(t, err, ErrForeign)
	require.ErrorContains(t, err, fmt.Sprintf("%X, while this node's key is %X", c.other, c.self))
	require.ErrorContains(t, err, "move both files away")
	found, err := open(c.other)
	require.NoError(t, err)
	require.Equal(t, voting, found, "the refusal changed nothing")

	found, err = open(c.outside)
	require.NoError(t, err, "a node without a seat goes on")
	require.Nil(t, found)
	aside, err := filepath.Glob(path + ".aside-*")
	require.NoError(t, err)
	require.Len(t, aside, 1)
	kept, err := store.ReadJournal(aside[0])
	require.NoError(t, err)
	require.Equal(t, voting, kept.Voting)
}

func TestAVersion1JournalIsKnownByItsContent(t *testing.T) {
	c := newCommittee(t)
	block := func(height uint64, round uint32, proposer []byte) *pb.Block {
		return &pb.Block{Header: &pb.Header{Epoch: 1, Height: height, Round: round, Proposer: proposer}}
	}
	for name, test := range map[string]struct {
		key   []byte
		voted []*pb.Block
		owner string
	}{
		"its own proposal":                   {c.self, []*pb.Block{block(4, 1, c.self), block(5, 0, c.other)}, ""},
		"another's proposal":                 {c.self, []*pb.Block{block(4, 1, c.other), block(5, 0, c.self)}, fmt.Sprintf("%X", c.other)},
		"an earlier block proposed again":    {c.self, []*pb.Block{block(4, 0, c.other)}, ""},
		"a rival from another branch":        {c.self, []*pb.Block{block(4, 1, c.other), block(4, 1, c.self)}, ""},
		"a later round's block":              {c.self, []*pb.Block{block(4, 2, c.other)}, ""},
		"no trace of the proposal":           {c.self, nil, ""},
		"votes in an epoch without this key": {c.outside, nil, "a member of epoch 1"},
	} {
		record := &nodepb.JournalRecord{Voted: test.voted, Voting: &pb.VotingState{Epoch: 1, Height: 5, ProposedHeight: 4, ProposedRound: 1}}
		owner, err := otherOwner(c.config("", test.key), store.JournalContent{JournalRecord: record})
		require.NoError(t, err)
		require.Equal(t, test.owner, owner, name)
	}
}

func TestChainsThatStartAtOneHeightKeepTheirOwnVotes(t *testing.T) {
	c, path := newCommittee(t), filepath.Join(t.TempDir(), "journal")
	// voteAt returns the height that the chain's journal held before.
	voteAt := func(version uint32, height uint64) uint64 {
		cfg := c.config(path, c.self)
		cfg.OriginVersion = version
		var stored consensus.Stored
		l, err := Open(cfg, &stored)
		require.NoError(t, err)
		if height > 0 {
			require.NoError(t, l.Record(consensus.Output{Voting: &pb.VotingState{Epoch: 1, Height: height}}))
		}
		require.NoError(t, l.Close())
		return stored.Voting.GetHeight()
	}
	require.Zero(t, voteAt(1, 10))
	require.Zero(t, voteAt(2, 0))
	require.EqualValues(t, 10, voteAt(1, 11))
	require.Zero(t, voteAt(2, 1))
	require.EqualValues(t, 11, voteAt(1, 0))
	require.EqualValues(t, 1, voteAt(2, 2))
	require.EqualValues(t, 2, voteAt(2, 0))
}
