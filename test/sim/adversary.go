package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Tactic is a set of ways to misbehave.
type Tactic uint

// The tactics. A corrupt validator runs the production machine, and these change what it sends.
const (
	// Silent leaders send no proposal or certificate.
	Silent Tactic = 1 << iota
	// Half sends those to half of the nodes.
	Half
	// Equivocate sends half of the nodes another block.
	Equivocate
	// VoteForAll votes for every proposal, whatever the locks, and with a bad share.
	VoteForAll
	// Flood sends votes for future rounds and heights.
	Flood
	// FalseStates claims to be blocked, and to be in far rounds.
	FalseStates
	// Relabel passes on certificates with another round.
	Relabel
	// Mute collectors show their certificate, and then sit out the height that they should lead.
	Mute
	// Block is Mute after offering a rival to so many members that no quorum may vote at that height.
	Block
	// Replace keeps the certificate back, and offers everyone a rival.
	Replace

	// AllTactics is every tactic at once.
	AllTactics = Replace<<1 - 1
)

var tacticNames = []string{"silent", "half", "equivocate", "vote for all", "flood", "false states", "relabel", "mute", "block", "replace"}

func (t Tactic) String() string {
	var names []string
	for i, name := range tacticNames {
		if t>>i&1 == 1 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// Adversary controls some validators.
type Adversary struct {
	// Corrupt is how many, besides the twins.
	Corrupt int
	// Changing draws them anew for each height.
	Changing bool
	Tactics  Tactic
}

// corruptAt reports whether the adversary controls a validator at a height.
func (w *World) corruptAt(validator int, height uint64) bool {
	a, first := w.Adversary, w.Twins
	if a.Changing {
		first = int(rand.NewPCG(w.Seed, height).Uint64() % uint64(len(w.validators)))
	}
	return (validator-first+len(w.validators))%len(w.validators) < a.Corrupt
}

func (w *World) plays(n *Node, height uint64, tactic Tactic) bool {
	return w.Adversary.Tactics&tactic != 0 && w.corruptAt(n.validator, height)
}

// distort sends a leader's message as the adversary wants, and reports whether it was one.
func (w *World) distort(from *Node, receivers []*Node, msg *pb.Message) bool {
	p := msg.GetProposal()
	height := p.GetBlock().GetHeader().GetHeight()
	if c := msg.GetCertificate(); c != nil {
		height = c.Height + 1
	}
	possible := Silent | Half | Equivocate
	if p.GetRound() == 0 && p.GetBlock().GetHeader().GetParentCertificate() != nil {
		possible |= ambushes
	}
	if height == 0 || !w.plays(from, height, possible) {
		return false
	}
	chosen := slices.DeleteFunc([]Tactic{Silent, Half, Equivocate, Mute, Block, Replace}, func(t Tactic) bool {
		return w.Adversary.Tactics&possible&t == 0
	})
	tactic := chosen[w.Rand.IntN(len(chosen))]
	if tactic&ambushes != 0 {
		from.ambush(tactic, p.Block.Header)
		return true
	}
	var rival *pb.Message
	if tactic == Equivocate && p != nil {
		rival = from.rivalOf(p)
	}
	for _, to := range receivers {
		switch {
		case to == from || tactic == Silent:
		case w.Rand.IntN(2) == 0:
			w.Send(from, to, msg)
		case rival != nil:
			w.lie(from, to, rival)
		}
	}
	w.voteFor(rival.GetProposal())
	return true
}

// rivalOf returns a second proposal for the same round.
func (n *Node) rivalOf(p *pb.Proposal) *pb.Message {
	h := *p.Block.Header
	if len(h.PayloadHash) > 0 {
		h.PayloadHash = crypto.Keccak(h.PayloadHash)
	} else {
		h.Time++
	}
	return &pb.Message{Sum: &pb.Message_Proposal{Proposal: &pb.Proposal{
		Round: p.Round, Block: &pb.Block{Header: &h, Body: p.Block.Body},
		Signature: n.Sign(n.Status().Epoch.ProposalBytes(h.Height, p.Round, consensus.HashHeader(&h))),
	}}}
}

// react lets the adversary answer a message that a node has received.
func (n *Node) react(msg *pb.Message) {
	w := n.world
	if p := msg.GetProposal(); p != nil {
		h := p.Block.Header
		if w.plays(n, h.Height, Flood) {
			n.flood(h.Height)
		}
		if c := h.ParentCertificate; c != nil && w.plays(n, c.Height, Relabel) {
			relabelled := *c
			relabelled.Round += 1 + w.Rand.Uint32N(3)
			n.lieToSome(&pb.Message{Sum: &pb.Message_Certificate{Certificate: &relabelled}})
		}
	}
}

// voteFor has the corrupt validators vote for a proposal, if it is one. The adversary
// sees all traffic, so their machines need not have received it.
func (w *World) voteFor(p *pb.Proposal) {
	if p == nil {
		return
	}
	h := p.Block.Header
	for _, n := range w.Nodes {
		if !n.Up() || !w.plays(n, h.Height, VoteForAll) || h.Epoch != n.Status().Epoch.Number() {
			continue
		}
		if vote := n.forgeVote(h.Height, p.Round, consensus.HashHeader(h)); vote != nil {
			for _, to := range w.Nodes {
				w.lie(n, to, vote)
			}
		}
	}
}

func (n *Node) flood(height uint64) {
	r := n.world.Rand
	for range 8 {
		round := []uint32{r.Uint32N(4), r.Uint32N(64), math.MaxUint32}[r.IntN(3)]
		ahead := []uint64{0, 1, 2, r.Uint64N(1 << 40)}[r.IntN(4)]
		if vote := n.forgeVote(height+ahead, round, nil); vote != nil {
			n.world.lie(n, n.world.Nodes[r.IntN(len(n.world.Nodes))], vote)
		}
	}
}

// forgeVote returns nil if the node has no seat, or is honest at that height.
func (n *Node) forgeVote(height uint64, round uint32, hash []byte) *pb.Message {
	s := n.Status()
	if s.Seat < 0 || !n.world.corruptAt(n.validator, height) {
		return nil
	}
	return &pb.Message{Sum: &pb.Message_Vote{Vote: &pb.Vote{
		Epoch: s.Epoch.Number(), Height: height, Round: round, BlockHash: hash, Seat: uint32(s.Seat),
		Signature: n.Sign(s.Epoch.VoteBytes(height, round, hash)), Share: hash, CertificateRound: n.world.Rand.Uint32N(2),
	}}}
}

// falsify returns what a node sends in place of a State message, or nil if it is honest.
func (n *Node) falsify(honest *pb.State) *pb.Message {
	w, epoch := n.world, n.Status().Epoch
	if honest == nil || honest.Position.Epoch != epoch.Number() || !w.plays(n, honest.Position.Height+1, FalseStates) {
		return nil
	}
	s := *honest
	s.Blocked = true
	if w.Rand.IntN(8) == 0 {
		s.Round, s.PreviousRound = w.Rand.Uint32(), w.Rand.Uint32()
	}
	s.Signature = n.Sign(epoch.StateBytes(&s))
	return &pb.Message{Sum: &pb.Message_State{State: &s}}
}

func (n *Node) lieToSome(msg *pb.Message) {
	for _, to := range n.world.Nodes {
		if n.world.Rand.IntN(2) == 0 {
			n.world.lie(n, to, msg)
		}
	}
}
