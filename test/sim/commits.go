package sim

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The ways in which precommits beside votes could go wrong.
var (
	ErrFalseCommit = errors.New("a commit for a block that is not the final one")
	ErrRoundReused = errors.New("a key would precommit another block without a higher round")
)

// commits takes every lock for a precommit, and the faulty members to sign whatever helps.
type commits struct {
	// latest holds each validator's last precommit at an ABCI height, and signers who gave each.
	latest  map[validatorAt]precommit
	signers map[precommit][]int
	// decided holds the hash of the block that is committed or final at each ABCI height.
	decided map[int64][]byte
	// early counts the commits that came before their block was final, and displaced the
	// precommits that followed one for another block.
	early, displaced int
}

type validatorAt struct {
	validator int
	height    int64
}

type precommit struct {
	hash  string
	round uint32
}

func newCommits() commits {
	return commits{latest: map[validatorAt]precommit{}, signers: map[precommit][]int{}, decided: map[int64][]byte{}}
}

// Commits returns how many commits came before finality, and how many precommits gave up another block.
func (w *World) Commits() (early, displaced int) {
	return w.judge.commits.early, w.judge.commits.displaced
}

func (c *commits) locked(n *Node, lock consensus.Lock) error {
	w, h := n.world, lock.Header
	if n.Faulty || !w.OneAtATime {
		return nil
	}
	key, this := validatorAt{n.validator, h.PayloadHeight}, precommit{string(consensus.HashHeader(h)), lock.Round}
	last, signed := c.latest[key]
	switch {
	case signed && last.hash != this.hash && this.round <= last.round:
		return fmt.Errorf("%w: %+v in round %d after %d", ErrRoundReused, key, this.round, last.round)
	case signed && this.round <= last.round:
		return nil // the key repeats itself, or refuses
	case signed && last.hash != this.hash:
		c.displaced++
	}
	c.latest[key], c.signers[this] = this, append(c.signers[this], n.validator)

	members, powers := w.judge.ledger.at(h)
	var held, total int64
	for seat, power := range powers {
		validator := validatorOf(members[seat].Address)
		if total += power; w.Nodes[validator].Faulty || slices.Contains(c.signers[this], validator) {
			held += power
		}
	}
	if 3*held <= 2*total {
		return nil
	}
	if c.decided[h.PayloadHeight] == nil {
		c.early++
	}
	return c.decide(h)
}

func (c *commits) decide(h *pb.Header) error {
	hash := consensus.HashHeader(h)
	if other := c.decided[h.PayloadHeight]; other != nil && !bytes.Equal(other, hash) {
		return fmt.Errorf("%w: ABCI height %d has %.4x and %.4x", ErrFalseCommit, h.PayloadHeight, other, hash)
	}
	c.decided[h.PayloadHeight] = hash
	return nil
}
