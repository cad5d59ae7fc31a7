// Package tally counts verified votes. It decides nothing.
package tally

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/linsbft/linsbft/consensus/internal/quorum"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// perSeat bounds the rounds remembered for one seat at one height, so that a
// member who floods the tally pushes out only its own votes.
const perSeat = 6

type roundKey struct {
	height uint64
	round  uint32
}

type seatKey struct {
	height uint64
	seat   uint32
}

// Round holds one round's votes, at most one for each seat.
type Round struct {
	bySeat map[uint32]*pb.Vote
	voters quorum.Weight
	counts map[string]quorum.Weight
}

// Tally holds the recent votes of one epoch.
type Tally struct {
	rounds map[roundKey]*Round
	// recent lists the rounds that hold a seat's vote, in rising order.
	recent map[seatKey][]uint32
}

// New returns an empty tally.
func New() *Tally {
	return &Tally{rounds: map[roundKey]*Round{}, recent: map[seatKey][]uint32{}}
}

// Round returns a round's votes. The result may be nil, which is empty.
func (t *Tally) Round(height uint64, round uint32) *Round {
	return t.rounds[roundKey{height, round}]
}

// DropThrough forgets the votes up to and including a height.
func (t *Tally) DropThrough(height uint64) {
	maps.DeleteFunc(t.rounds, func(key roundKey, _ *Round) bool { return key.height <= height })
	maps.DeleteFunc(t.recent, func(key seatKey, _ []uint32) bool { return key.height <= height })
}

// IsNews reports whether a vote is worth verifying: it would count, or contradict one that does.
func (t *Tally) IsNews(v *pb.Vote) bool {
	if old := t.Round(v.Height, v.Round).Vote(v.Seat); old != nil {
		return len(v.BlockHash) > 0 && !bytes.Equal(old.BlockHash, v.BlockHash)
	}
	rounds := t.recent[seatKey{v.Height, v.Seat}]
	return len(rounds) < perSeat || v.Round > rounds[0]
}

// Add counts a vote unless the seat has voted for a block in that round. A vote
// for a block replaces an empty one. It returns the vote that stands, or nil if
// the round is too old: replayed votes must not push out newer ones. All
// votes at one height come with the same rule.
func (t *Tally) Add(v *pb.Vote, rule quorum.Rule) *pb.Vote {
	key := roundKey{v.Height, v.Round}
	old := t.rounds[key].Vote(v.Seat)
	if !t.IsNews(v) || len(old.GetBlockHash()) > 0 {
		return old
	}
	weight := rule.Of(v.Seat)
	if old == nil {
		t.makeRoom(v, weight)
	}
	r := t.rounds[key]
	if r == nil {
		r = &Round{bySeat: map[uint32]*pb.Vote{}, counts: map[string]quorum.Weight{}}
		t.rounds[key] = r
	}
	if r.bySeat[v.Seat] = v; old == nil {
		r.voters = r.voters.Plus(weight)
	}
	if len(v.BlockHash) > 0 {
		r.counts[string(v.BlockHash)] = r.Count(v.BlockHash).Plus(weight)
	}
	return v
}

// makeRoom drops the seat's lowest round if it has too many.
func (t *Tally) makeRoom(v *pb.Vote, weight quorum.Weight) {
	key := seatKey{v.Height, v.Seat}
	rounds := t.recent[key]
	if len(rounds) == perSeat {
		t.remove(v.Seat, roundKey{v.Height, rounds[0]}, weight)
		rounds = slices.Delete(rounds, 0, 1)
	}
	at, _ := slices.BinarySearch(rounds, v.Round)
	t.recent[key] = slices.Insert(rounds, at, v.Round)
}

func (t *Tally) remove(seat uint32, key roundKey, weight quorum.Weight) {
	r := t.rounds[key]
	if hash := string(r.bySeat[seat].BlockHash); r.counts[hash].Seats > 1 {
		r.counts[hash] = r.counts[hash].Minus(weight)
	} else {
		delete(r.counts, hash)
	}
	delete(r.bySeat, seat)
	r.voters = r.voters.Minus(weight)
	if len(r.bySeat) == 0 {
		delete(t.rounds, key)
	}
}

// Vote returns a seat's vote, or nil.
func (r *Round) Vote(seat uint32) *pb.Vote {
	if r == nil {
		return nil
	}
	return r.bySeat[seat]
}

// Voters weighs the seats heard from, empty votes included.
func (r *Round) Voters() quorum.Weight {
	if r == nil {
		return quorum.Weight{}
	}
	return r.voters
}

// Count weighs the votes for a block.
func (r *Round) Count(hash []byte) quorum.Weight {
	if r == nil {
		return quorum.Weight{}
	}
	return r.counts[string(hash)]
}

// Most returns a weight that no block's votes exceed.
func (r *Round) Most() (most quorum.Weight) {
	if r != nil {
		for _, count := range r.counts {
			most = most.Max(count)
		}
	}
	return most
}

// For returns the votes for a block, in order of seats.
func (r *Round) For(hash []byte) []*pb.Vote {
	if r == nil {
		return nil
	}
	votes := make([]*pb.Vote, 0, r.Count(hash).Seats)
	for _, v := range r.bySeat {
		if bytes.Equal(v.BlockHash, hash) {
			votes = append(votes, v)
		}
	}
	slices.SortFunc(votes, func(a, b *pb.Vote) int { return cmp.Compare(a.Seat, b.Seat) })
	return votes
}
