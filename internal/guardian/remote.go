package guardian

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/encoding"
	"github.com/cometbft/cometbft/libs/log"
	cmtnet "github.com/cometbft/cometbft/libs/net"
	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	privvalpb "github.com/cometbft/cometbft/proto/tendermint/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

const (
	// answerTimeout is CometBFT's.
	answerTimeout = 5 * time.Second
	// pingInterval is well under the time after which signers hang up on a silent node.
	pingInterval = time.Second
	// acceptPause paces a listener that keeps failing, and reportInterval the log.
	acceptPause    = 100 * time.Millisecond
	reportInterval = 10 * time.Second
	// maxAnswerBytes holds a precommit with the largest extension and signatures.
	maxAnswerBytes = types.MaxVoteExtensionSize + 16<<10
)

var (
	// ErrUnavailable says that the key cannot sign now, and is worth asking again.
	ErrUnavailable = errors.New("the signer gave no signature")
	// ErrFailed is an ErrUnavailable after the request left. A refusal cannot be told from a passing fault:
	// tmkms hangs up when asked for an earlier round, and signers answer with an error when their hardware is away.
	ErrFailed = fmt.Errorf("%w", ErrUnavailable)
)

// Remote is a signer that dials in and speaks CometBFT's privval protocol. CometBFT's own
// client makes each caller wait for a signer that is away, which would hold up every block.
type Remote struct {
	chainID  string
	listener net.Listener
	logger   log.Logger
	// pubKey is set before known is closed.
	pubKey crypto.PubKey
	known  chan struct{}
	// session is nil while no signer is connected.
	session atomic.Pointer[session]
}

// session is one connection, which carries one request at a time.
type session struct {
	mu   sync.Mutex
	conn net.Conn
}

// CheckAddress says why [Listen] would not take an address.
func CheckAddress(address string) error {
	if protocol, _ := cmtnet.ProtocolAndAddress(address); protocol != "tcp" && protocol != "unix" {
		return fmt.Errorf("a signer connects over tcp:// or unix://, not %.16q", protocol)
	}
	return nil
}

// Listen opens the address. Call [Remote.Run] next, which closes it.
func Listen(address, chainID string, logger log.Logger) (*Remote, error) {
	if err := CheckAddress(address); err != nil {
		return nil, err
	}
	protocol, at := cmtnet.ProtocolAndAddress(address)
	listener, err := net.Listen(protocol, at)
	if err != nil {
		return nil, err
	}
	r := &Remote{chainID: chainID, logger: logger, known: make(chan struct{})}
	if protocol == "unix" {
		r.listener = privval.NewUnixListener(listener)
	} else {
		r.listener = privval.NewTCPListener(listener, ed25519.GenPrivKey())
	}
	return r, nil
}

// Run serves one signer after another until ctx ends.
func (r *Remote) Run(ctx context.Context) error {
	defer r.listener.Close()
	defer context.AfterFunc(ctx, func() { _ = r.listener.Close() })()
	for reportedAt := time.Now(); ctx.Err() == nil; {
		conn, err := r.listener.Accept()
		if err == nil {
			err = r.serve(ctx, &session{conn: conn})
		} else if errors.Is(err, os.ErrDeadlineExceeded) {
			err = errors.New("none has connected")
		}
		if ctx.Err() == nil && time.Since(reportedAt) >= reportInterval {
			reportedAt = time.Now()
			r.logger.Error("Waiting for the signer", "address", r.listener.Addr(), "reason", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(acceptPause):
		}
	}
	return nil
}

func (r *Remote) serve(ctx context.Context, s *session) error {
	defer s.conn.Close()
	defer context.AfterFunc(ctx, func() { _ = s.conn.Close() })()
	if err := r.identify(s); err != nil {
		return err
	}
	r.session.Store(s)
	defer r.session.Store(nil)
	r.markKnown()
	r.logger.Info("The signer has connected", "validator", r.pubKey.Address())
	ping := time.NewTicker(pingInterval)
	defer ping.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ping.C:
		}
		if _, err := s.ask(&privvalpb.Message{Sum: &privvalpb.Message_PingRequest{PingRequest: &privvalpb.PingRequest{}}}); err != nil {
			return err
		}
	}
}

// identify takes the first signer's key, and holds later ones to it.
func (r *Remote) identify(s *session) error {
	answer, err := s.ask(&privvalpb.Message{Sum: &privvalpb.Message_PubKeyRequest{PubKeyRequest: &privvalpb.PubKeyRequest{ChainId: r.chainID}}})
	if err != nil {
		return err
	}
	named := answer.GetPubKeyResponse()
	if err := refusal(named != nil, named.GetError()); err != nil {
		return err
	}
	key, err := encoding.PubKeyFromProto(named.PubKey)
	switch {
	case err != nil:
		return fmt.Errorf("the signer's key: %w", err)
	case r.pubKey == nil:
		r.pubKey = key
	case !r.pubKey.Equals(key):
		return fmt.Errorf("the signer has the key of %v, and this node started as %v", key.Address(), r.pubKey.Address())
	}
	return nil
}

func (r *Remote) markKnown() {
	select {
	case <-r.known:
	default:
		close(r.known)
	}
}

// Await waits for the first signer.
func (r *Remote) Await(ctx context.Context) error {
	select {
	case <-r.known:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// ask ends the session on any failure, so that a late answer is never taken for the next one.
func (s *session) ask(request *privvalpb.Message) (*privvalpb.Message, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The listener's deadline starts anew with each byte.
	defer time.AfterFunc(answerTimeout, func() { _ = s.conn.Close() }).Stop()
	if _, err := protoio.NewDelimitedWriter(s.conn).WriteMsg(request); err != nil {
		_ = s.conn.Close()
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	var answer privvalpb.Message
	if _, err := protoio.NewDelimitedReader(s.conn, maxAnswerBytes).ReadMsg(&answer); err != nil {
		_ = s.conn.Close()
		return nil, fmt.Errorf("%w: it did not answer: %w", ErrFailed, err)
	}
	return &answer, nil
}

func (r *Remote) ask(request *privvalpb.Message) (*privvalpb.Message, error) {
	s := r.session.Load()
	if s == nil {
		return nil, ErrUnavailable
	}
	return s.ask(request)
}

func refusal(answered bool, reason *privvalpb.RemoteSignerError) error {
	switch {
	case !answered:
		return fmt.Errorf("%w: it answered another question", ErrFailed)
	case reason != nil:
		return fmt.Errorf("%w: it refused: %.256q", ErrFailed, reason.Description)
	}
	return nil
}

// GetPubKey returns the signer's key. Call [Remote.Await] first.
func (r *Remote) GetPubKey() (crypto.PubKey, error) { return r.pubKey, nil }

// SignVote takes only the time and the signatures from the answer, and checks them: asked
// twice in a round, a signer may answer with what it signed first.
func (r *Remote) SignVote(chainID string, vote *cmtproto.Vote) error {
	answer, err := r.ask(&privvalpb.Message{Sum: &privvalpb.Message_SignVoteRequest{
		SignVoteRequest: &privvalpb.SignVoteRequest{Vote: vote, ChainId: chainID},
	}})
	if err != nil {
		return err
	}
	signed := answer.GetSignedVoteResponse()
	if err := refusal(signed != nil, signed.GetError()); err != nil {
		return err
	}
	vote.Timestamp, vote.Signature, vote.ExtensionSignature = signed.Vote.Timestamp, signed.Vote.Signature, signed.Vote.ExtensionSignature
	if !r.pubKey.VerifySignature(types.VoteSignBytes(chainID, vote), vote.Signature) ||
		len(vote.ExtensionSignature) > 0 && !r.pubKey.VerifySignature(types.VoteExtensionSignBytes(chainID, vote), vote.ExtensionSignature) {
		return fmt.Errorf("%w: its answer is not for this precommit", ErrFailed)
	}
	return nil
}

// SignProposal is like [Remote.SignVote].
func (r *Remote) SignProposal(chainID string, proposal *cmtproto.Proposal) error {
	answer, err := r.ask(&privvalpb.Message{Sum: &privvalpb.Message_SignProposalRequest{
		SignProposalRequest: &privvalpb.SignProposalRequest{Proposal: proposal, ChainId: chainID},
	}})
	if err != nil {
		return err
	}
	signed := answer.GetSignedProposalResponse()
	if err := refusal(signed != nil, signed.GetError()); err != nil {
		return err
	}
	proposal.Timestamp, proposal.Signature = signed.Proposal.Timestamp, signed.Proposal.Signature
	storable := time.Unix(0, proposal.Timestamp.UnixNano()).Equal(proposal.Timestamp)
	if !storable || !r.pubKey.VerifySignature(types.ProposalSignBytes(chainID, proposal), proposal.Signature) {
		return fmt.Errorf("%w: its answer is not for this proposal", ErrFailed)
	}
	return nil
}
