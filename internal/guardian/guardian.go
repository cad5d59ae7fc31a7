// Package guardian owns the validator's key. Whatever is signed with it is signed here.
//
// It touches the key's state file and its remote signer, and imports nothing of ours.
// Others get a [Signer] for one domain, or ask for a CometBFT precommit.
package guardian

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// Lock is a block that the key has precommitted under CometBFT, or once it was final, so
// that it may have been decided. The zero value means none.
type Lock struct {
	Height int64
	ID     types.BlockID
	// Block is nil if its content is not at hand.
	Block *types.Block
}

// Bars reports whether the lock forbids a block.
func (l Lock) Bars(height int64, id types.BlockID) bool {
	return l.Height == height && !l.ID.Equals(id)
}

// ErrPassed says that the key has signed at a later height, as after a rollback.
var ErrPassed = errors.New("this key has signed at a later height")

// Guardian holds a validator's key. It is safe for concurrent use. Make one for each key.
type Guardian struct {
	pubKey  crypto.PubKey
	address crypto.Address

	// key is file or remote, and the other is nil.
	key    types.PrivValidator
	file   *privval.FilePV
	remote *remoteKey

	mu     sync.Mutex
	last   *privval.FilePVLastSignState
	lock   Lock
	signed heights
}

// New takes charge of a key. Nothing else may sign with it afterwards.
func New(file *privval.FilePV) *Guardian {
	return &Guardian{
		pubKey: file.Key.PubKey, address: file.GetAddress(), key: file, file: file, last: &file.LastSignState, signed: upTo(file.LastSignState.Height),
	}
}

// Address returns the validator's address.
func (g *Guardian) Address() crypto.Address { return g.address }

// PubKey returns the validator's public key.
func (g *Guardian) PubKey() crypto.PubKey { return g.pubKey }

// LastSigned returns the key's latest CometBFT vote or proposal, as it is stored.
func (g *Guardian) LastSigned() privval.FilePVLastSignState {
	g.mu.Lock()
	defer g.mu.Unlock()
	return *g.last
}

// Lock returns the key's latest lock.
func (g *Guardian) Lock() Lock {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.lock
}

// Restore binds the key to a lock from before the start, and must come before any
// precommit. The state file holds the latest round only, so the caller looks for
// earlier ones in CometBFT's log. A lock is only ever replaced by a higher one.
func (g *Guardian) Restore(lock Lock) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if lock.Height > g.lock.Height {
		g.lock = lock
	}
}

// MayPrecommit says why the key would refuse a block, so that no extension is made in vain.
func (g *Guardian) MayPrecommit(height int64, id types.BlockID) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.mayPrecommit(height, id)
}

func (g *Guardian) mayPrecommit(height int64, id types.BlockID) error {
	switch {
	case g.last.Height > height:
		return ErrPassed
	case g.lock.Bars(height, id):
		return fmt.Errorf("this key has precommitted another block, %X", g.lock.ID.Hash)
	case g.remote != nil && !g.remote.available():
		return ErrUnavailable
	}
	return nil
}

// Precommit returns a signed copy of a precommit for a final block, once that is on disk, and
// locks the key on the block. A repeat gets the stored time and signature. An error is a refusal,
// unless it is [ErrUnavailable]; a failing disk is a panic, as everywhere in CometBFT's libraries.
func (g *Guardian) Precommit(chainID string, vote types.Vote, block *types.Block, extensions bool) (*types.Vote, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	signed, err := g.precommit(chainID, vote, block, extensions)
	if err == nil {
		g.lock = Lock{Height: vote.Height, ID: vote.BlockID, Block: block}
	}
	return signed, err
}

// PrecommitEarly is Precommit for a block that is not final yet. It takes no lock: the voting
// rules hold that, and may release it. Another block then needs a strictly higher round.
// A key that has a lock at the height refuses, since the state file would lose it.
func (g *Guardian) PrecommitEarly(chainID string, vote types.Vote, block *types.Block, extensions bool) (*types.Vote, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.lock.Height >= vote.Height {
		return nil, fmt.Errorf("this key is locked at height %d", g.lock.Height)
	}
	return g.precommit(chainID, vote, block, extensions)
}

func (g *Guardian) precommit(chainID string, vote types.Vote, block *types.Block, extensions bool) (*types.Vote, error) {
	if vote.Type != cmtproto.PrecommitType || !vote.BlockID.IsComplete() || !block.HashesTo(vote.BlockID.Hash) || block.Height != vote.Height {
		return nil, errors.New("the vote is not a precommit for the block")
	}
	if err := g.mayPrecommit(vote.Height, vote.BlockID); err != nil {
		return nil, err
	}
	switch _, err := types.SignAndCheckVote(&vote, g.key, chainID, extensions); {
	case err != nil && g.remote != nil:
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("the key has already signed in this round or a later one: %w", err)
	}
	g.signed.add(vote.Height)
	return &vote, nil
}
