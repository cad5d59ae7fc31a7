package sim

import (
	"slices"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// servedBlocks is small, so that catching up takes several answers.
const servedBlocks = 24

// disk is what a node has written. A crash loses what was not synced.
type disk struct {
	// finals is the chain store. It is synced only when the journal is compacted.
	finals       []consensus.Final
	syncedFinals int
	// certified is the journal's only part that is ever left unsynced.
	certified       []*pb.ChainEntry
	syncedCertified int
	voted           []*pb.Block
	voting          *pb.VotingState
}

func (d *disk) write(out consensus.Output) {
	d.certified = append(d.certified, out.Certified...)
	d.voted = append(d.voted, out.Voted...)
	if out.Voting != nil {
		d.voting, d.syncedCertified = out.Voting, len(d.certified)
	}
}

func (d *disk) compact() {
	if len(d.certified) < 32 {
		return
	}
	final := uint64(len(d.finals))
	d.certified = slices.DeleteFunc(d.certified, func(e *pb.ChainEntry) bool { return e.Block.Header.Height <= final })
	d.voted = slices.DeleteFunc(d.voted, func(b *pb.Block) bool { return b.Header.Height <= final })
	d.syncedFinals, d.syncedCertified = len(d.finals), len(d.certified)
}

func (d *disk) losePower() {
	d.finals, d.certified = d.finals[:d.syncedFinals], d.certified[:d.syncedCertified]
}

func (d *disk) stored(origin *pb.EpochRecord) consensus.Stored {
	s := consensus.Stored{Epoch: origin, Certified: d.certified, Voted: d.voted, Voting: d.voting}
	if len(d.finals) > 0 {
		last := d.finals[len(d.finals)-1]
		s.Epoch, s.Final = last.Epoch.Record(), last.Block.Header
	}
	s.History = func(yield func(*pb.Block, error) bool) {
		for _, f := range d.finals[s.Epoch.Opening.Header.Height:] {
			if !yield(f.Block, nil) {
				return
			}
		}
	}
	return s
}

// serve answers a request from the final blocks, and says whether it reached the last.
func (d *disk) serve(r *pb.ChainRequest) (entries []*pb.ChainEntry, whole bool) {
	from := min(int(r.From-1), len(d.finals))
	to := min(from+servedBlocks, len(d.finals))
	for i, f := range d.finals[from:to] {
		entries = append(entries, f.Entries(from+i+1 == to)...)
	}
	return entries, to == len(d.finals)
}
