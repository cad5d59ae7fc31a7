package driver

import (
	"context"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/charges"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The rig's validator is a commit by itself. The test plays seats that finalize what it would refuse.
func TestARejectedBlockIsNeverSigned(t *testing.T) {
	faults := map[string]func(*rig, *flaky, *pb.Header, *Payload) *Payload{
		"invalid signature": func(r *rig, _ *flaky, _ *pb.Header, honest *Payload) *Payload {
			forged := r.cometDoubleVote(0, 0, hashOf(3))
			forged.VoteB.Signature = make([]byte, 64)
			return r.withEvidence(honest, types.EvidenceList{forged})
		},
		"misstates": func(r *rig, _ *flaky, _ *pb.Header, honest *Payload) *Payload {
			require.True(r.t, r.accuse(r.doubleVoteBy(0, 1, 0)))
			_, charged := r.propose()
			charged.Charges[0].Power++
			return r.withEvidence(honest, charges.Mirrors(charged.Charges), charged.Charges...)
		},
		"as its proposer": func(r *rig, _ *flaky, h *pb.Header, honest *Payload) *Payload {
			h.Proposer = r.keys[1].PubKey().Address()
			return honest
		},
		"ProcessProposal refused": func(_ *rig, app *flaky, _ *pb.Header, honest *Payload) *Payload {
			app.refuse = true
			return honest
		},
	}
	for want, spoil := range faults {
		for _, history := range []string{"voted against", "restarted since", "never saw it"} {
			t.Run(want+"/"+history, func(t *testing.T) {
				app := newFlaky()
				r := rigOf(t, Target{App: app}, nil, 97, 1, 1, 1)
				r.commit("a=1")
				header, honest := r.propose()
				bad := spoil(r, app, header, honest)
				if history != "never saw it" {
					err := r.judge(header, bad)
					require.ErrorIs(t, err, ErrRejected)
					require.ErrorContains(t, err, want)
				}
				if history == "restarted since" {
					require.NoError(t, r.restart(r.target))
				}
				require.ErrorIs(t, r.finalizeAlone(header, bad), context.Canceled)
				require.EqualValues(t, 1, r.key.LastSignState.Height)
				require.EqualValues(t, 1, r.Progress().Height)
				require.Empty(t, app.misbehavior)
			})
		}
	}
}

func TestTheApplicationSeesABlockOnceBeforeItIsSigned(t *testing.T) {
	app := newFlaky()
	r := newRig(t, false, Target{App: app})
	r.commit()
	require.Equal(t, 1, app.processed, "as a voter")
	require.NoError(t, r.finalize(r.propose()))
	require.Equal(t, 2, app.processed, "final without its vote")

	header, payload := r.propose()
	require.NoError(t, r.judge(header, payload))
	require.NoError(t, r.restart(r.target))
	require.NoError(t, r.finalize(header, payload))
	require.Equal(t, 4, app.processed, "a restart forgets the verdict")
}

func TestARejectedBlockIsExecutedOnTheOthersCommit(t *testing.T) {
	app := newFlaky()
	r := rigOf(t, Target{App: app}, nil, 10, 10, 10, 10)
	header, payload := r.propose("a=1")
	app.refuse = true
	require.ErrorIs(t, r.judge(header, payload), ErrRejected)
	require.NoError(t, r.ReceiveCommit(r.commitBy(r.open(payload), r.firstRound(), time.Now())))
	require.NoError(t, r.finalizeAlone(header, payload))
	require.Equal(t, "1", r.value("a"))
	require.Zero(t, r.key.LastSignState.Height)
}

func TestAFinalBlockIsSignedOnceTheApplicationAcceptsIt(t *testing.T) {
	app := newFlaky()
	r := newRig(t, false, Target{App: app})
	r.config.Consensus.TimeoutPropose = 3 * time.Millisecond
	require.NoError(t, r.restart(r.target))
	header, payload := r.propose()
	app.refuse = true
	require.ErrorIs(t, r.judge(header, payload), ErrRejected)
	app.refuse = false
	require.NoError(t, r.finalize(header, payload))
	require.Equal(t, 2, app.processed)
}

func TestBlockTimeHasCometBFTsTolerance(t *testing.T) {
	for ahead, refused := range map[time.Duration]bool{30 * time.Second: false, 10 * time.Minute: true, 87600 * time.Hour: true} {
		r := rigOf(t, inMemory(), nil, 97, 1, 1, 1)
		header, payload := r.propose()
		r.finalizeSigned(header, payload, time.Now().Add(ahead))
		header, payload = r.propose()
		comet := sm.NewBlockExecutor(r.config.States, log.NewNopLogger(), nil, nil, sm.EmptyEvidencePool{}, r.config.Blocks,
			sm.BlockExecutorWithBlockTimeTolerance(r.config.Consensus.BlockTimeTolerance))
		require.Equal(t, refused, comet.ValidateBlock(r.Progress().State, r.open(payload).Block) != nil)
		if !refused {
			require.NoError(t, r.judge(header, payload))
			continue
		}
		require.ErrorContains(t, r.judge(header, payload), "block_time_tolerance")
		require.ErrorIs(t, r.finalizeAlone(header, payload), context.Canceled)
		require.Zero(t, r.key.LastSignState.Height)
	}
}
