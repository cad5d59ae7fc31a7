package doctor

import (
	"errors"
	"io/fs"
	"os"

	"github.com/linsbft/linsbft/internal/home"
)

// checkWayBack says whether a new CometBFT node could sync the blocks that this home has executed.
func (e *exam) checkWayBack() {
	if _, err := os.Stat(home.DataDir(e.conf)); errors.Is(err, fs.ErrNotExist) || e.genesis.Params.Mode != home.Compatible {
		return // LinSBFT has not run here, or there is no way back in any case
	}
	switch note, err := home.LoadWayBack(e.conf); {
	case errors.Is(err, fs.ErrNotExist):
		e.warn("Whether CometBFT can sync this chain is not known until the node has started with this program.")
	case err != nil:
		e.problem("%v.", err)
	case note.First == 0:
		e.fine("No evidence closes the way back: CometBFT can verify all that the blocks executed here hold.")
	default:
		e.warn("The way back by block sync closed at height %d: CometBFT cannot verify LinSBFT's evidence. "+
			"Nodes that have executed height %[2]d can still swap back. A new CometBFT node must start from a snapshot "+
			"of height %[2]d or later, by state sync or bootstrap-state, or from a copy of such a node's data.", note.First, note.Last)
	}
}
