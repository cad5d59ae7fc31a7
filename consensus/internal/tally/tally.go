// Package tally counts verified votes. It decides nothing.
package tally

import (
	"bytes"
	"cmp"
	"slices"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// perSeat bounds the rounds remembered for one seat, so that a member who
// floods the tally pushes out only its own votes.
const perSeat = 6

type roundKey struct {
	height uint64
	round  uint32
}

// Round holds one round's votes, at most one for each seat.
type Round struct {
	bySeat map[uint32]*pb.Vote
	counts map[string]int
}

// Tally holds the recent votes of one epoch.
type Tally struct {
	rounds map[roundKey]*Round
	recent map[uint32][]roundKey
}

// New returns an empty tally.
func New() *Tally {
	return &Tally{rounds: map[roundKey]*Round{}, recent: map[uint32][]roundKey{}}
}

// Round returns a round's votes. The result may be nil, which is empty.
func (t *Tally) Round(height uint64, round uint32) *Round {
	return t.rounds[roundKey{height, round}]
}

// Add counts a vote unless the seat has voted for a block in that round. A vote
// for a block replaces an empty one. It returns the vote that stands.
func (t *Tally) Add(v *pb.Vote) *pb.Vote {
	key := roundKey{v.Height, v.Round}
	if old := t.rounds[key].Vote(v.Seat); old == nil {
		t.makeRoom(v.Seat, key)
	} else if len(old.BlockHash) > 0 || len(v.BlockHash) == 0 {
		return old
	}
	r := t.rounds[key]
	if r == nil {
		r = &Round{bySeat: map[uint32]*pb.Vote{}, counts: map[string]int{}}
		t.rounds[key] = r
	}
	r.bySeat[v.Seat] = v
	if len(v.BlockHash) > 0 {
		r.counts[string(v.BlockHash)]++
	}
	return v
}

// makeRoom drops the seat's lowest round, so that replayed old votes cannot push out new ones.
func (t *Tally) makeRoom(seat uint32, key roundKey) {
	keys := t.recent[seat]
	if len(keys) == perSeat {
		t.remove(seat, keys[0])
		keys = slices.Delete(keys, 0, 1)
	}
	at, _ := slices.BinarySearchFunc(keys, key, func(a, b roundKey) int {
		return cmp.Or(cmp.Compare(a.height, b.height), cmp.Compare(a.round, b.round))
	})
	t.recent[seat] = slices.Insert(keys, at, key)
}

func (t *Tally) remove(seat uint32, key roundKey) {
	r := t.rounds[key]
	if hash := string(r.bySeat[seat].BlockHash); r.counts[hash] > 1 {
		r.counts[hash]--
	} else {
		delete(r.counts, hash)
	}
	delete(r.bySeat, seat)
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

// Voters counts the seats heard from, empty votes included.
func (r *Round) Voters() int {
	if r == nil {
		return 0
	}
	return len(r.bySeat)
}

// Count returns the number of votes for a block.
func (r *Round) Count(hash []byte) int {
	if r == nil {
		return 0
	}
	return r.counts[string(hash)]
}

// Most returns the number of votes for the leading block.
func (r *Round) Most() int {
	most := 0
	if r != nil {
		for _, count := range r.counts {
			most = max(most, count)
		}
	}
	return most
}

// For returns the votes for a block, in order of seats.
func (r *Round) For(hash []byte) []*pb.Vote {
	if r == nil {
		return nil
	}
	votes := make([]*pb.Vote, 0, r.Count(hash))
	for _, v := range r.bySeat {
		if bytes.Equal(v.BlockHash, hash) {
			votes = append(votes, v)
		}
	}
	slices.SortFunc(votes, func(a, b *pb.Vote) int { return cmp.Compare(a.Seat, b.Seat) })
	return votes
}
