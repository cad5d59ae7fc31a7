package sim

import (
	"slices"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// servedBlocks is small, so that catching up takes several answers.
const servedBlocks = 24

// disk is what a node has written, laid out as the engine does it.
type disk struct {
	chainStore
	// synced is the chain store as of the last start, or the journal's last compaction.
	synced chainStore
	// unwritten joins the journal with the next vote.
	unwritten, certified []*pb.ChainEntry
	voted                []*pb.Block
	voting               *pb.VotingState
}

type chainStore struct {
	finals []consensus.Final
	tip    []*pb.ChainEntry
}

func (d *disk) write(out consensus.Output) {
	d.unwritten = append(d.unwritten, out.Certified...)
	d.voted = append(d.voted, out.Voted...)
	if out.Voting != nil {
		d.voting, d.certified, d.unwritten = out.Voting, append(d.certified, d.unwritten...), nil
	}
}

func (d *disk) compact() {
	if len(d.certified)+len(d.unwritten) < 32 {
		return
	}
	final := uint64(len(d.finals))
	d.certified = slices.DeleteFunc(append(d.certified, d.unwritten...), func(e *pb.ChainEntry) bool {
		return e.Block.Header.Height <= final
	})
	d.voted = slices.DeleteFunc(d.voted, func(b *pb.Block) bool { return b.Header.Height <= final })
	d.synced, d.unwritten = d.chainStore, nil
}

func (d *disk) crash(powerLoss bool) {
	d.unwritten = nil
	if powerLoss {
		d.chainStore = d.synced
	}
}

func (d *disk) stored(origin *pb.EpochRecord) consensus.Stored {
	d.synced = d.chainStore
	s := consensus.Stored{Epoch: origin, Certified: slices.Concat(d.tip, d.certified), Voted: d.voted, Voting: d.voting}
	if len(d.finals) > 0 {
		last := d.finals[len(d.finals)-1]
		s.Epoch, s.Final, s.Proof = last.Epoch.Record(), last.Block.Header, last.Proof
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
