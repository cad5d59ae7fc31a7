package archive

import (
	"bytes"
	"fmt"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Result returns the result of an executed height, or nil if it is not stored.
func (a Archive) Result(p *chain.Progress, height int64) *pb.Execution {
	if height < p.State.InitialHeight {
		return nil
	}
	if height == p.Height {
		return &pb.Execution{Height: height, BlockHash: p.State.LastBlockID.Hash, AppHash: p.State.AppHash}
	}
	next := a.blocks.LoadBlockMeta(height + 1)
	if next == nil {
		return nil
	}
	return &pb.Execution{Height: height, BlockHash: next.Header.LastBlockID.Hash, AppHash: next.Header.AppHash}
}

// Compare reports how this node's result differs from the one in a header.
func (a Archive) Compare(p *chain.Progress, theirs *pb.Execution) error {
	if theirs.GetHeight() > p.Height {
		return nil
	}
	ours := a.Result(p, theirs.GetHeight())
	switch {
	case ours == nil:
		return nil
	case !bytes.Equal(ours.AppHash, theirs.AppHash):
		return fmt.Errorf("app hash mismatch at height %d: this node's application returned %X, the network has %X",
			ours.Height, ours.AppHash, theirs.AppHash)
	case !bytes.Equal(ours.BlockHash, theirs.BlockHash):
		return fmt.Errorf("block hash mismatch at height %d: this node has %X, the network has %X; "+
			"the application gave other results, validators or parameters", ours.Height, ours.BlockHash, theirs.BlockHash)
	}
	return nil
}

// RollbackAdvice names the latest result that the network confirmed before a header's.
func (a Archive) RollbackAdvice(p *chain.Progress, ledger chain.Ledger, header *pb.Header) string {
	for height := header.Height - 1; height > 0; height-- {
		earlier, err := ledger.Header(height)
		if err != nil || earlier.Execution == nil {
			break
		}
		if a.Compare(p, earlier.Execution) == nil {
			return fmt.Sprintf("Height %[1]d still matched: fix the application, take it back to that height or an earlier one, "+
				"and run `linsbft rollback --height %[1]d`", earlier.Execution.Height)
		}
	}
	return "No earlier result is known to match: fix the application and sync anew"
}
