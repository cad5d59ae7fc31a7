package guardian

import (
	"context"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	privvalpb "github.com/cometbft/cometbft/proto/tendermint/privval"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func listen(t *testing.T) *Remote {
	remote, err := Listen("unix://"+filepath.Join(t.TempDir(), "s"), "chain", log.NewNopLogger())
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = remote.Run(ctx) })
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	return remote
}

// dial connects a signer that shows each signed vote to tamper, and hangs up if that returns false.
// The channel closes when the connection has.
func dial(t *testing.T, remote *Remote, key types.PrivValidator, tamper func(*privvalpb.SignedVoteResponse) bool) <-chan struct{} {
	conn, err := net.Dial("unix", remote.listener.Addr().String())
	require.NoError(t, err)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		defer conn.Close()
		for {
			var request privvalpb.Message
			if _, err := protoio.NewDelimitedReader(conn, maxAnswerBytes).ReadMsg(&request); err != nil {
				return
			}
			answer, _ := privval.DefaultValidationRequestHandler(key, request, "chain")
			if vote := answer.GetSignedVoteResponse(); vote != nil && !tamper(vote) {
				return
			}
			if _, err := protoio.NewDelimitedWriter(conn).WriteMsg(&answer); err != nil {
				return
			}
		}
	}()
	return ended
}

func honest(*privvalpb.SignedVoteResponse) bool { return true }

func remoteGuardian(t *testing.T, remote *Remote, saved *privval.FilePVLastSignState) *Guardian {
	require.NoError(t, remote.Await(t.Context()))
	g := NewRemote(remote, *saved, func(state privval.FilePVLastSignState) error {
		*saved = state
		return nil
	})
	_, err := ask(g, 1, 0, "a")
	require.ErrorIs(t, err, ErrUnavailable, "before it is permitted")
	g.Permit(true)
	return g
}

func TestALostAnswerIsAskedForAgainOfTheSameKeyOnly(t *testing.T) {
	remote, key := listen(t), types.NewMockPV()
	dial(t, remote, key, func(*privvalpb.SignedVoteResponse) bool { return false })
	var saved privval.FilePVLastSignState
	g := remoteGuardian(t, remote, &saved)
	_, err := ask(g, 5, 0, "a")
	require.ErrorIs(t, err, ErrFailed)
	require.Zero(t, saved.Height)
	require.Zero(t, g.Lock().Height)

	<-dial(t, remote, types.NewMockPV(), honest)
	_, err = ask(g, 5, 0, "a")
	require.ErrorIs(t, err, ErrUnavailable)

	dial(t, remote, key, honest)
	require.Eventually(t, g.remote.available, time.Minute, 10*time.Millisecond)
	vote, err := ask(g, 5, 0, "a")
	require.NoError(t, err)
	require.Equal(t, vote.Signature, saved.Signature)
	require.EqualValues(t, 5, g.Lock().Height)
	_, err = ask(g, 4, 0, "a")
	require.ErrorIs(t, err, ErrPassed)
}

func TestASignersWrongAnswerIsNoPrecommit(t *testing.T) {
	for want, tamper := range map[string]func(*privvalpb.SignedVoteResponse){
		"not for this precommit": func(r *privvalpb.SignedVoteResponse) { r.Vote.Signature[0]++ },
		"is not for this":        func(r *privvalpb.SignedVoteResponse) { r.Vote.ExtensionSignature = r.Vote.Signature },
		`refused: "no\n"`:        func(r *privvalpb.SignedVoteResponse) { r.Error = &privvalpb.RemoteSignerError{Description: "no\n"} },
	} {
		remote := listen(t)
		dial(t, remote, types.NewMockPV(), func(r *privvalpb.SignedVoteResponse) bool {
			tamper(r)
			return true
		})
		var saved privval.FilePVLastSignState
		_, err := ask(remoteGuardian(t, remote, &saved), 5, 0, "a")
		require.ErrorContains(t, err, want)
		require.ErrorIs(t, err, ErrUnavailable, "it is worth asking again")
		require.Zero(t, saved.Height)
	}
}
