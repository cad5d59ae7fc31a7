//go:build e2e

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	privvalpb "github.com/cometbft/cometbft/proto/tendermint/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// listenForSigner has the node wait for a signer, over "tcp" or "unix".
func listenForSigner(node *testnet.Node, protocol string) string {
	address := "tcp://" + node.SpareAddress(1)
	if protocol == "unix" {
		address = "unix://" + filepath.Join(node.Home, "signer.sock")
	}
	node.EditConfig(func(c *cfg.Config) { c.PrivValidatorListenAddr = address })
	return address
}

// stockSigner is CometBFT's priv_val_server.
type stockSigner struct {
	t       *testing.T
	node    *testnet.Node
	dir     string
	command []string
	runs    int
	process *testnet.Process
}

// newStockSigner takes the key out of the node's home.
func newStockSigner(t *testing.T, network *testnet.Network, node *testnet.Node, protocol string) *stockSigner {
	dir, conf := t.TempDir(), node.Config()
	key, state := filepath.Join(dir, "key.json"), filepath.Join(dir, "state.json")
	require.NoError(t, errors.Join(os.Rename(conf.PrivValidatorKeyFile(), key), os.Rename(conf.PrivValidatorStateFile(), state)))
	return &stockSigner{t: t, node: node, dir: dir, command: []string{
		testnet.Build(t, "github.com/cometbft/cometbft/cmd/priv_val_server"), "-addr", listenForSigner(node, protocol),
		"-chain-id", network.Genesis().Doc.ChainID, "-priv-key", key, "-priv-state", state,
	}}
}

// start waits for the node first, since the signer gives up dialling after a second.
func (s *stockSigner) start() {
	s.node.Process().WaitLog("Listening for the signer")
	s.runs++
	s.process = testnet.StartProcess(s.t, filepath.Join(s.dir, fmt.Sprint(s.runs, ".log")), s.command...)
}

// strictSigner keeps tmkms's rules: it hangs up on an earlier height, round or step, refuses
// a second block id in a round, and signs a repeat anew. Like Horcrux, it can serve several nodes.
type strictSigner struct {
	t       *testing.T
	chainID string
	key     crypto.PrivKey

	mu   sync.Mutex
	last signerState
	// lose reports whether the answer to a request that was signed is to be lost.
	lose func(signerState) bool
	// refused lists the precommits that it would not sign.
	refused []signerState
}

type signerState struct {
	height int64
	round  int32
	step   int
	block  string
}

const (
	stepProposal = iota
	stepPrevote
	stepPrecommit
)

// newStrictSigner takes the key out of the node's home.
func newStrictSigner(t *testing.T, network *testnet.Network, node *testnet.Node) *strictSigner {
	path := node.Config().PrivValidatorKeyFile()
	key, err := home.ReadKey(path)
	require.NoError(t, errors.Join(err, os.Remove(path)))
	s := &strictSigner{t: t, chainID: network.Genesis().Doc.ChainID, key: key}
	s.serve(node)
	return s
}

// serve keeps dialling a node until the test ends.
func (s *strictSigner) serve(node *testnet.Node) {
	dial := privval.DialTCPFn(strings.TrimPrefix(listenForSigner(node, "tcp"), "tcp://"), testnet.Patience, ed25519.GenPrivKey())
	ctx := s.t.Context()
	go func() {
		redial := time.NewTicker(50 * time.Millisecond)
		defer redial.Stop()
		for ; ctx.Err() == nil; <-redial.C {
			if conn, err := dial(); err == nil {
				s.converse(ctx, conn)
			}
		}
	}()
}

func (s *strictSigner) converse(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for err := conn.SetDeadline(time.Time{}); err == nil; {
		var request privvalpb.Message
		if _, err = protoio.NewDelimitedReader(conn, 2<<20).ReadMsg(&request); err != nil {
			return
		}
		answer, arrives := s.answer(request)
		if !arrives {
			return
		}
		_, err = protoio.NewDelimitedWriter(conn).WriteMsg(&answer)
	}
}

func (s *strictSigner) answer(request privvalpb.Message) (answer privvalpb.Message, arrives bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var key types.PrivValidator = types.NewMockPVWithParams(s.key, false, false)
	next, signs := stateOf(request)
	switch last := s.last; {
	case !signs:
	case next.height < last.height, next.height == last.height && (next.round < last.round || next.round == last.round && next.step < last.step):
		s.noteRefusal(next)
		return answer, false
	case next.height == last.height && next.round == last.round && next.block != last.block && (next.block != "" && last.block != "" || next.step == last.step):
		s.noteRefusal(next)
		key, signs = &types.ErroringMockPV{MockPV: types.NewMockPVWithParams(s.key, false, false)}, false
	default:
		s.last = next
	}
	answer, _ = privval.DefaultValidationRequestHandler(key, request, s.chainID) // the answer holds the error
	return answer, !signs || s.lose == nil || !s.lose(next)
}

func (s *strictSigner) noteRefusal(state signerState) {
	if state.step == stepPrecommit {
		s.refused = append(s.refused, state)
	}
}

func (s *strictSigner) requireNoPrecommitRefused() {
	s.mu.Lock()
	defer s.mu.Unlock()
	require.Empty(s.t, s.refused)
}

func stateOf(request privvalpb.Message) (state signerState, signs bool) {
	if p := request.GetSignProposalRequest().GetProposal(); p != nil {
		return signerState{p.Height, p.Round, stepProposal, string(p.BlockID.Hash)}, true
	}
	v := request.GetSignVoteRequest().GetVote()
	if v == nil {
		return state, false
	}
	state = signerState{v.Height, v.Round, stepPrecommit, string(v.BlockID.Hash)}
	if v.Type == cmtproto.PrevoteType {
		state.step = stepPrevote
	}
	return state, true
}
