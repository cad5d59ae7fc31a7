package probation

import (
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// stage is a chain of four with stakes 60, 38, 1 and 1, as its last seat sees it.
type stage struct {
	*Probation
	status consensus.Status
	absent map[network.Address]bool
}

func newStage(t *testing.T, listedOnly bool) *stage {
	var validators []*types.Validator
	for _, power := range []int64{60, 38, 1, 1} {
		validators = append(validators, types.NewValidator(ed25519.GenPrivKey().PubKey(), power))
	}
	members := chain.Committee(types.NewValidatorSet(validators), 4)
	record := consensus.OriginUnder(&pb.Rules{Version: consensus.LatestVersion, ListedOnly: listedOnly}, members, 0, 1, nil)
	epoch, err := consensus.NewEpoch(consensus.Chain{FaultModel: consensus.Static, Scheme: consensus.BLS{}}, record)
	require.NoError(t, err)
	s := &stage{status: consensus.Status{Epoch: epoch, Tip: epoch.Opening(), Quorum: epoch.OpeningQuorum()}, absent: map[network.Address]bool{}}
	s.Probation = &Probation{cfg: Config{
		Address: members[3].Address, Peers: peers.NewTable(), Timeout: time.Second, Logger: log.NewNopLogger(),
		Reachable: func(a network.Address) bool { return !s.absent[a] }, CatchingUp: func() bool { return false },
	}}
	return s
}

func (s *stage) overAt(now time.Time, height uint64) bool {
	s.status.Tip = &pb.Header{Height: height}
	return s.Over(now, s.status)
}

func TestAQuorumOfTheStakeMustBeReachable(t *testing.T) {
	for seat, over := range []bool{false, false, true} {
		s := newStage(t, false)
		s.absent[network.Address(s.status.Epoch.Committee()[seat].Address)] = true
		require.Equal(t, over, s.overAt(time.Now(), 0), "without seat %d", seat)
	}
}

func TestAListedSignatureShowsThatTheKeyHasVoted(t *testing.T) {
	for signer, over := range map[uint32]bool{2: true, 3: false} {
		s, now := newStage(t, true), time.Now()
		listed := &pb.Certificate{Listed: []*pb.SeatSignature{{Seat: 0}, {Seat: signer}}}
		s.Note(s.status.Epoch, &pb.Block{Header: &pb.Header{Epoch: 1, ParentCertificate: listed}})
		s.overAt(now, 5)
		require.Equal(t, over, s.overAt(now.Add(time.Hour), 100))
	}
}

func TestAMemberThatLeavesNoTraceLetsHeightsPass(t *testing.T) {
	for _, listedOnly := range []bool{true, false} {
		s, now := newStage(t, listedOnly), time.Now()
		require.Zero(t, s.status.Epoch.Shares().Shares(3))
		require.False(t, s.overAt(now, 5))
		require.False(t, s.overAt(now, 5+resumeHeights-1))
		require.True(t, s.overAt(now, 5+resumeHeights))
	}
}

func TestAMemberThatLeavesNoTraceJoinsAStalledHeightOnlyIfItIsNewOrTold(t *testing.T) {
	for name, test := range map[string]struct {
		height       uint64
		resume, over bool
	}{
		"it may have voted there":     {height: 5},
		"the operator vouches":        {height: 5, resume: true, over: true},
		"its seat has only just come": {height: 1, over: true},
	} {
		s, now := newStage(t, true), time.Now()
		s.cfg.Resume = test.resume
		require.False(t, s.overAt(now, test.height), name)
		require.Equal(t, test.over, s.overAt(now.Add(resumeTimeouts*time.Second), test.height), name)
	}
}

func TestASeatIsNewUnlessTheEpochBeforeHadIt(t *testing.T) {
	s, now := newStage(t, true), time.Now()
	first := s.status.Epoch
	closing := *first.Opening()
	closing.Epoch, closing.Height = 1, 100
	var err error
	s.status.Epoch, err = consensus.NewEpoch(consensus.Chain{FaultModel: consensus.Static, Scheme: consensus.BLS{}},
		&pb.EpochRecord{Opening: &pb.FinalityProof{Header: &closing}})
	require.NoError(t, err)
	for before, over := range map[*consensus.Epoch]bool{first: false, nil: false, newStage(t, true).status.Epoch: true} {
		s.cfg.Epoch = func(uint64) (*consensus.Epoch, error) { return before, nil }
		s.overAt(now, 100)
		require.Equal(t, over, s.overAt(now.Add(time.Hour), 100))
	}
}

func TestFetchedHeightsDoNotCountAsPassed(t *testing.T) {
	s, now, table := newStage(t, true), time.Now(), peers.NewTable()
	stalled := pb.Position{Epoch: 1, Height: 20}
	table.Add("peer")
	table.SetStatus("peer", &nodepb.Status{Position: &stalled})
	s.cfg.Peers = table
	require.False(t, s.overAt(now, 5))
	s.status.Position = stalled
	require.False(t, s.overAt(now, 20), "it may have voted at the next height")
	require.True(t, s.overAt(now, 20+resumeHeights))
}
