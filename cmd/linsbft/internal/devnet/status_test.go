package devnet

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestStatusLine(t *testing.T) {
	epoch := epochSummary{Epoch: "2", Quorum: "4", Certificate: "threshold"}
	require.Equal(t, "waiting for the first block | 0/5 nodes up", status{nodes: 5}.String())
	require.Equal(t, "height 9 | epoch 2 | threshold certificates | txs 3 | 4/5 nodes up",
		status{nodes: 5, up: 4, height: 9, txs: 3, epoch: epoch}.String())
	require.Equal(t, "height 9 | epoch 2 | threshold certificates | txs 3 | 3/5 nodes up, 4 needed",
		status{nodes: 5, up: 3, height: 9, txs: 3, epoch: epoch}.String())
}

func TestPlainOutputHasOneLinePerChange(t *testing.T) {
	var out strings.Builder
	screen := newScreen(&out)
	screen.show("height 1")
	screen.show("height 1")
	screen.say("news")
	screen.show("height 2")
	require.Equal(t, "height 1\nnews\nheight 2\n", out.String())
}
