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
		require.True(t, s.overAt(now.Add(resumeTimeouts*time.Second), 5), "the chain may be waiting for it")
	}
}
