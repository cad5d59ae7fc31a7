package portable

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cometbft/cometbft/evidence"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/home"
)

// wayBackKeeper is CometBFT's evidence pool, made to note for the doctor the blocks that CometBFT cannot sync.
type wayBackKeeper struct {
	*evidence.Pool
	applied func(height int64, list types.EvidenceList) error
}

// Update comes before the state is saved, so a block whose note fails is applied again at the next start.
func (k wayBackKeeper) Update(state sm.State, list types.EvidenceList) {
	if err := k.applied(state.LastBlockHeight, list); err != nil {
		panic(err) // the interface has no error; the driver turns this into one
	}
	k.Pool.Update(state, list)
}

func (n *node) keepWayBack(pool *evidence.Pool) (sm.EvidencePool, error) {
	note, err := home.LoadWayBack(n.conf)
	if errors.Is(err, fs.ErrNotExist) {
		if note, err = n.searchWayBack(); err == nil {
			err = home.SaveWayBack(n.conf, note)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("noting the blocks that CometBFT cannot sync: %w", err)
	}
	return wayBackKeeper{pool, func(height int64, list types.EvidenceList) error {
		if !n.stopsCometBFT(list) {
			return nil
		}
		n.logger.Info("CometBFT cannot sync this block, since it holds LinSBFT's evidence", "height", height)
		note = note.With(height)
		return home.SaveWayBack(n.conf, note)
	}}, nil
}

func (n *node) stopsCometBFT(list types.EvidenceList) bool {
	return charges.StopsCometBFT(list, n.genesis.Doc.ChainID, n.states.LoadValidators)
}

// searchWayBack makes the note for a home that has none. It reads no header unless a fault was charged.
func (n *node) searchWayBack() (note home.WayBack, _ error) {
	oldest, found, err := charges.OldestFault(n.blockDB)
	if err != nil || !found {
		return note, err
	}
	base, none := n.blocks.Base(), types.EvidenceList{}.Hash()
	n.logger.Info("Looking for the blocks that hold LinSBFT's evidence", "from", max(base, oldest), "to", n.blocks.Height())
	for height := max(base, oldest); height <= n.blocks.Height() && n.ctx.Err() == nil; height++ {
		if meta := n.blocks.LoadBlockMeta(height); meta == nil || bytes.Equal(meta.Header.EvidenceHash, none) {
			continue
		}
		if block := n.blocks.LoadBlock(height); block != nil && n.stopsCometBFT(block.Evidence.Evidence) {
			note = note.With(height)
		}
	}
	if note.First == 0 && base > max(oldest, n.genesis.Doc.InitialHeight) {
		note = note.With(base - 1) // the block is pruned, so this is the latest that it can be
	}
	return note, n.ctx.Err()
}
