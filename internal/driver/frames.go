package driver

import (
	"context"

	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/driver/rescue"
	"github.com/linsbft/linsbft/internal/limits"
)

// AbridgeFrame returns this leader's frame without the precommits that voters have from their collector.
func (d *Driver) AbridgeFrame(frame []byte) (abridged []byte, err error) {
	err = rescue.Do("abridging a block", func() error {
		// A block that CometBFT locked may be beyond the limits. That fails a round, and must not stop the node.
		block, beyond := limits.DecodeBlock(frame)
		if abridged = frame; beyond == nil && precommit.Abridge(block.LastCommit, d.archive.Commit(block.Header.Height-1), d.cfg.Guardian.Address()) {
			abridged, err = block.Marshal()
		}
		return err
	})
	return abridged, err
}

// RestoreFrame undoes [Driver.AbridgeFrame] for the payload of a height, once the one before is executed.
// Anyone may have written the frame, so only the payload's hash can tell whether the result is right.
func (d *Driver) RestoreFrame(ctx context.Context, height int64, frame []byte) (restored []byte, err error) {
	if d.cfg.Pipelined {
		return frame, nil
	}
	err = rescue.Do("restoring a block", func() error {
		// One that does not decode is left for Judge to reject.
		block, _ := limits.DecodeBlock(frame)
		if restored = frame; !precommit.IsAbridged(block.GetLastCommit()) {
			return nil
		}
		if _, err := d.executor.Await(ctx, height-1); err != nil {
			return err
		}
		precommit.Restore(block.LastCommit, d.archive.Commit(height-1))
		restored, err = block.Marshal()
		return err
	})
	return restored, err
}
