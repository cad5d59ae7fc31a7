package devnet

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

func TestStatusLine(t *testing.T) {
	epoch := rpcresult.Epoch{Epoch: 2, Certificate: "threshold"}
	require.Equal(t, "waiting for the first block | 0/5 nodes up", status{nodes: 5}.String())
	require.Equal(t, "height 9 | epoch 2 | threshold certificates | txs 3 | 4/5 nodes up",
		status{nodes: 5, up: 4, held: 4, needed: 4, height: 9, txs: 3, epoch: epoch}.String())
	require.Equal(t, "height 9 | epoch 2 | threshold certificates | txs 3 | 3/5 nodes up, with 3 of the 4 votes needed",
		status{nodes: 5, up: 3, held: 3, needed: 4, height: 9, txs: 3, epoch: epoch}.String())
}

func TestVotesAreCountedAsTheChainCounts(t *testing.T) {
	committee := []rpcresult.Member{{Address: []byte{1}, Power: 97}, {Address: []byte{2}, Power: 2}, {Address: []byte{3}, Power: 1}}
	params := home.DefaultParams(home.Pipelined)
	count := func(committee []rpcresult.Member) []int64 {
		held, needed := votes(params, committee, []string{"", "02", "03"})
		return []int64{held, needed}
	}
	require.Equal(t, []int64{0, 0}, count(nil))
	require.Equal(t, []int64{3, 76}, count(committee))
	params.Voting = home.VotingSeats
	require.Equal(t, []int64{2, 3}, count(committee))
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
