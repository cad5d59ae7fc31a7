package guardian

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// stepPrecommit is as in CometBFT's state file.
const stepPrecommit = 3

// remoteKey is a remote signer, with a copy of the last precommit that it gave this node.
type remoteKey struct {
	*Remote
	last privval.FilePVLastSignState
	save func(privval.FilePVLastSignState) error
	// permitted is false while a precommit would shut the signer to a voting key.
	permitted atomic.Bool
}

// NewRemote takes charge of a signer that has connected. save stores each precommit before it is used.
// The guardian signs none until [Guardian.Permit], and has no [Signer]: a voting key does that work.
func NewRemote(signer *Remote, last privval.FilePVLastSignState, save func(privval.FilePVLastSignState) error) *Guardian {
	key := &remoteKey{Remote: signer, last: last, save: save}
	return &Guardian{pubKey: signer.pubKey, address: signer.pubKey.Address(), key: key, last: &key.last, remote: key, signed: upTo(last.Height)}
}

// SignVote stores the precommit after the signer has made it. One whose answer was lost never left, so it binds nobody.
func (k *remoteKey) SignVote(chainID string, vote *cmtproto.Vote) error {
	if err := k.Remote.SignVote(chainID, vote); err != nil {
		return err
	}
	last := privval.FilePVLastSignState{
		Height: vote.Height, Round: vote.Round, Step: stepPrecommit, Signature: vote.Signature, SignBytes: types.VoteSignBytes(chainID, vote),
	}
	if err := k.save(last); err != nil {
		panic(fmt.Errorf("storing a precommit: %w", err))
	}
	k.last = last
	return nil
}

func (k *remoteKey) available() bool { return k.permitted.Load() && k.session.Load() != nil }

// Permit lets a remote signer be asked for precommits, or stops that.
func (g *Guardian) Permit(permitted bool) { g.remote.permitted.Store(permitted) }

// Authorise has a remote signer sign the proposal that names a voting key. The height must have
// its commit, for the signer will sign no precommit there afterwards.
func (g *Guardian) Authorise(chainID string, proposal *cmtproto.Proposal) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.remote == nil:
		return errors.New("a key on this disk needs no voting key")
	case g.last.Height > proposal.Height:
		return ErrPassed
	}
	return g.remote.SignProposal(chainID, proposal)
}
