package sim

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The violations of safety that end a run.
var (
	ErrFork       = errors.New("fork")
	ErrDoubleSign = errors.New("an honest validator signed twice in a round")
)

// judge sees everything, and checks safety.
type judge struct {
	// chain holds the hash of each final block, by height from 1.
	chain   [][]byte
	signed  map[signing][]byte
	ledger  ledger
	commits commits
	// makers holds who first sent each block, and led how many of a validator's became final.
	makers   map[string]int
	led      map[int]uint64
	lastSeen *pb.Proposal
}

type signing struct {
	validator     int
	proposal      bool
	epoch, height uint64
	round         uint32
}

func newJudge() judge {
	return judge{
		signed: map[signing][]byte{}, ledger: ledger{combined: map[string][]int{}}, makers: map[string]int{}, led: map[int]uint64{},
		commits: newCommits(),
	}
}

func (j *judge) proposed(n *Node, p *pb.Proposal) {
	if p == nil || p == j.lastSeen {
		return
	}
	j.lastSeen = p
	hash := string(consensus.HashHeader(p.Block.Header))
	if _, ok := j.makers[hash]; !ok {
		j.makers[hash] = n.validator
	}
}

func (j *judge) finalized(n *Node, f consensus.Final) {
	height, hash := f.Block.Header.Height, f.Proof.Child.ParentHash
	switch {
	case height != n.Height()+1:
		n.world.violation(fmt.Errorf("node %d finalized height %d after %d", n.Index, height, n.Height()))
	case height > uint64(len(j.chain)):
		j.chain = append(j.chain, hash)
		if maker, ok := j.makers[string(hash)]; ok {
			j.led[maker]++
		}
		n.world.violation(j.ledger.weigh(n.world, f))
		if len(f.Block.Header.PayloadHash) > 0 {
			n.world.violation(j.commits.decide(f.Block.Header))
		}
	case !bytes.Equal(j.chain[height-1], hash):
		n.world.violation(fmt.Errorf("%w at height %d: %.4x and %.4x", ErrFork, height, j.chain[height-1], hash))
	}
}

func (j *judge) sent(n *Node, msg *pb.Message) {
	if n.Faulty {
		return
	}
	if p := msg.GetProposal(); p != nil {
		h := p.Block.Header
		j.signedOnce(n, signing{n.validator, true, h.Epoch, h.Height, p.Round}, p.Signature)
	}
	for _, v := range []*pb.Vote{msg.GetVote(), msg.GetState().GetPreviousVote()} {
		if len(v.GetBlockHash()) > 0 {
			j.signedOnce(n, signing{n.validator, false, v.Epoch, v.Height, v.Round}, v.BlockHash)
		}
	}
}

func (j *judge) signedOnce(n *Node, key signing, content []byte) {
	if first, ok := j.signed[key]; ok && !bytes.Equal(first, content) {
		n.world.violation(fmt.Errorf("%w: %+v", ErrDoubleSign, key))
	}
	j.signed[key] = content
}

func (j *judge) accused(n *Node, epoch *consensus.Epoch, ev *pb.Evidence) {
	w := n.world
	if ev.Epoch != epoch.Number() {
		return
	}
	if err := epoch.VerifyEvidence(ev); err != nil {
		w.violation(fmt.Errorf("node %d made bad evidence: %w", n.Index, err))
	}
	if v := validatorOf(epoch.Committee()[ev.Seat].Address); !w.Nodes[v].Faulty && !w.corruptAt(v, ev.Height) {
		w.violation(fmt.Errorf("%w: %v", ErrDoubleSign, ev))
	}
	w.Evidence = append(w.Evidence, ev)
}
