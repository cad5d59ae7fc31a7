package guard_test

import (
	"bytes"
	"slices"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/consensus/internal/guard"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The model has two rival blocks at one height, and their children. The production
// guard decides each vote and is restarted from its saved state after each. The
// production VoteBytes and HashHeader decide which votes add up to a certificate.
const (
	rivalHeight = 5
	childRounds = 2
)

var rivals = [2][]byte{bytes.Repeat([]byte{'A'}, 32), bytes.Repeat([]byte{'B'}, 32)}

// cert is a certificate for one of the rivals.
type cert struct {
	block int
	round uint32
}

func (c cert) proto() *pb.Certificate {
	return &pb.Certificate{Epoch: 1, Height: rivalHeight, Round: c.round, BlockHash: rivals[c.block]}
}

// A timeline lists the rivals' certificates in the order in which they come to exist.
// Validators affect each other through nothing else, so each can be explored alone.
type timeline []cert

// goals is a set of certificates that a validator's votes count towards. Bit i is the
// timeline's ith. Above those lie the ones for the children that embed them, and for their commits.
type goals uint32

func (t timeline) rivalGoals() goals { return 1<<len(t) - 1 }

func (t timeline) childGoal(parent int, round uint32) goals {
	return 1 << (len(t)*int(1+round) + parent)
}

// commitGoal is served by a vote for any child that embeds a certificate, in any round.
func (t timeline) commitGoal(parent int) goals { return t.childGoal(parent, childRounds) }

// ballot is a vote that the model can ask for.
type ballot struct {
	guard.Ballot
	// shows is the certificate that comes with it, if any.
	shows  *cert
	signed string
}

const refused, unknown = -1, -2

type model struct {
	rounds  uint32
	ballots []ballot
	// states holds every saved state met so far, and next what each ballot makes of it.
	states []*pb.VotingState
	ids    map[string]int
	next   [][]int
	// explored counts a validator's states, over all timelines.
	explored int
	known    map[string][]goals
}

func newModel(epoch *consensus.Epoch, rounds uint32) *model {
	m := &model{rounds: rounds, ids: map[string]int{}, known: map[string][]goals{}}
	add := func(b guard.Ballot, shows *cert) {
		b.Epoch = 1
		m.ballots = append(m.ballots, ballot{b, shows, string(epoch.VoteBytes(b.Height, b.Round, b.Hash))})
	}
	for _, c := range m.certs() {
		add(guard.Ballot{Height: rivalHeight, Round: c.round, Hash: rivals[c.block]}, nil)
		for round := range rounds {
			add(guard.Ballot{Height: rivalHeight, Round: round, Hash: rivals[c.block], Own: c.proto()}, &c)
		}
		child := consensus.HashHeader(&pb.Header{Height: rivalHeight + 1, ParentHash: rivals[c.block], ParentCertificate: c.proto()})
		for round := range uint32(childRounds) {
			add(guard.Ballot{Height: rivalHeight + 1, Round: round, Hash: child, Parent: c.proto()}, &c)
		}
	}
	m.intern(&pb.VotingState{})
	return m
}

func (m *model) certs() []cert {
	var all []cert
	for round := range m.rounds {
		all = append(all, cert{0, round}, cert{1, round})
	}
	return all
}

func (m *model) intern(s *pb.VotingState) int {
	key := s.String()
	if _, ok := m.ids[key]; !ok {
		m.ids[key] = len(m.states)
		m.states, m.next = append(m.states, s), append(m.next, slices.Repeat([]int{unknown}, len(m.ballots)))
	}
	return m.ids[key]
}

// vote returns the state that is on disk after a ballot, or refused.
func (m *model) vote(state, ballot int) int {
	if m.next[state][ballot] == unknown {
		after, g := state, guard.New(m.states[state])
		if g.Vote(m.ballots[ballot].Ballot) != nil {
			after = refused
		} else if saved := g.Unsaved(); saved != nil {
			after = m.intern(saved)
		}
		m.next[state][ballot] = after
	}
	return m.next[state][ballot]
}

// move is a ballot within one timeline.
type move struct {
	ballot int
	// needs is how many of the timeline's certificates must exist.
	needs  int
	serves goals
}

func (m *model) moves(t timeline) []move {
	serves := map[string]goals{}
	for _, b := range m.ballots {
		switch {
		case b.shows == nil && slices.Contains(t, certOf(b)):
			serves[b.signed] |= 1 << slices.Index(t, certOf(b))
		case b.Parent != nil && slices.Contains(t, *b.shows):
			parent := slices.Index(t, *b.shows)
			serves[b.signed] |= t.childGoal(parent, b.Round) | t.commitGoal(parent)
		}
	}
	var moves []move
	for i, b := range m.ballots {
		if b.shows == nil {
			moves = append(moves, move{i, 0, serves[b.signed]})
		} else if at := slices.Index(t, *b.shows); at >= 0 {
			moves = append(moves, move{i, at + 1, serves[b.signed]})
		}
	}
	return moves
}

func certOf(b ballot) cert { return cert{int(b.Hash[0] - 'A'), b.Round} }

// outcomes returns every set of goals that one honest validator can be led to serve.
func (m *model) outcomes(t timeline) []goals {
	key := t.String()
	if known, ok := m.known[key]; ok {
		return known
	}
	type state struct {
		saved  int16
		formed int16
		served goals
	}
	moves, seen, stack := m.moves(t), map[state]bool{{}: true}, []state{{}}
	visit := func(s state) {
		if !seen[s] {
			seen[s], stack = true, append(stack, s)
		}
	}
	var all []goals
	for len(stack) > 0 {
		s := stack[len(stack)-1]
		stack, all = stack[:len(stack)-1], append(all, s.served)
		if int(s.formed) < len(t) {
			visit(state{s.saved, s.formed + 1, s.served})
		}
		tooLate := goals(1)<<s.formed - 1
		for _, move := range moves {
			if move.needs > int(s.formed) {
				continue
			}
			if after := m.vote(int(s.saved), move.ballot); after != refused {
				visit(state{int16(after), s.formed, s.served | move.serves&^tooLate})
			}
		}
	}
	m.explored += len(seen)
	m.known[key] = largest(all, ^goals(0))
	return m.known[key]
}

// largest cuts sets down to the wanted goals, and keeps those that no other contains.
func largest(sets []goals, wanted goals) []goals {
	var kept []goals
	for _, set := range sets {
		set &= wanted
		if !slices.ContainsFunc(kept, func(k goals) bool { return k&set == set }) {
			kept = append(slices.DeleteFunc(kept, func(k goals) bool { return k&set == k }), set)
		}
	}
	return kept
}
