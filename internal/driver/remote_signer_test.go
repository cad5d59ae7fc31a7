package driver

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	privvalpb "github.com/cometbft/cometbft/proto/tendermint/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// failingSigner answers its next precommits with an error, as Horcrux does while its cosigners are out of reach.
type failingSigner struct {
	types.PrivValidator
	failures atomic.Int32
}

func (s *failingSigner) SignVote(chainID string, vote *cmtproto.Vote) error {
	if s.failures.Add(-1) >= 0 {
		return errors.New("timed out waiting for the cosigners")
	}
	return s.PrivValidator.SignVote(chainID, vote)
}

// useSigner restarts the driver with its key in a remote signer.
func (r *rig) useSigner(key types.PrivValidator) {
	path := filepath.Join(r.t.TempDir(), "s")
	remote, err := guardian.Listen("unix://"+path, "rig", r.config.Logger)
	require.NoError(r.t, err)
	conn, err := net.Dial("unix", path)
	require.NoError(r.t, err)
	var running sync.WaitGroup
	r.t.Cleanup(running.Wait)
	running.Go(func() { _ = remote.Run(r.t.Context()) })
	running.Go(func() {
		defer conn.Close()
		for {
			var request privvalpb.Message
			if _, err := protoio.NewDelimitedReader(conn, 1<<20).ReadMsg(&request); err != nil {
				return
			}
			answer, _ := privval.DefaultValidationRequestHandler(key, request, "rig") // the answer holds the error
			if _, err := protoio.NewDelimitedWriter(conn).WriteMsg(&answer); err != nil {
				return
			}
		}
	})
	require.NoError(r.t, remote.Await(r.t.Context()))
	r.config.Guardian = guardian.NewRemote(remote, privval.FilePVLastSignState{}, func(privval.FilePVLastSignState) error { return nil })
	r.config.Guardian.Permit(true)
	r.Driver = New(r.config)
	require.NoError(r.t, r.Handshake(r.t.Context()))
	require.NoError(r.t, r.Attach(r.pool, noCourier{}))
}

func TestASignerThatFailedIsAskedAgain(t *testing.T) {
	r := newRig(t, false, inMemory())
	r.config.Consensus.TimeoutPropose = 3 * time.Millisecond
	signer := &failingSigner{PrivValidator: r.key}
	r.useSigner(signer)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	for range 2 { // the first block after the origin has one round, and later ones two
		signer.failures.Store(3)
		header, payload := r.propose()
		require.NoError(t, r.finalizeIn(ctx, header, payload))
	}
}

func TestAHomesOwnPrecommitHidesNoOtherNode(t *testing.T) {
	r := newRig(t, false, inMemory())
	r.commit()
	require.NoError(t, r.restart(r.target))
	r.commit() // as for a block that was final when the home was copied
	require.NoError(t, r.CheckSignedElsewhere(10))

	r.step()
	require.EqualValues(t, 2, r.key.LastSignState.Height)
	require.ErrorContains(t, r.CheckSignedElsewhere(10), "another node has signed block 3")
}

// A signer chooses its nonce, so it can give an Ed25519 signature these six bytes in about 2³² steps.
func TestASignatureThatLooksDelegatedIsMirroredWhole(t *testing.T) {
	signature := slices.Concat([]byte{0x0a, 62, 0x0a, 32}, make([]byte, 32), []byte{0x32, 26}, make([]byte, 26))
	mirror := charges.Mirrors([]*pb.Charge{{
		Fault: hashOf(1), Validator: keyOf(0).PubKey().Address(), Height: 1, Power: 1, TotalPower: 1,
		Evidence: &pb.Evidence{FirstHash: hashOf(2), FirstSignature: signature, SecondHash: hashOf(3), SecondSignature: make([]byte, 64)},
	}})[0]
	require.NoError(t, mirror.ValidateBasic())
}
