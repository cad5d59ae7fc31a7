package bridge

import (
	"testing"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/swap"
	"github.com/linsbft/linsbft/node/internal/engine/peers"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// stage is a driver that takes every block, and two peers of which the liar never has one.
type stage struct {
	bridge *Bridge
	height int64
	asked  map[p2p.ID]int
}

func (s *stage) Progress() *chain.Progress {
	return &chain.Progress{Height: s.height, Origin: s.height, OriginVersion: consensus.LatestVersion}
}

func (*stage) Verify(*nodepb.CommittedBlock) (*swap.Committed, error) { return &swap.Committed{}, nil }

func (s *stage) Import(*swap.Committed) error {
	s.height++
	return nil
}

func (s *stage) Ask(to p2p.ID, _ *nodepb.Packet) bool {
	var blocks []*nodepb.CommittedBlock
	if s.asked[to]++; to != "liar" {
		blocks = append(blocks, &nodepb.CommittedBlock{})
	}
	s.bridge.Deliver(to, blocks)
	return true
}

func TestOnePeerCannotEndOrKeepSlowingAnImport(t *testing.T) {
	const takeOver = 200
	s, table := &stage{asked: map[p2p.ID]int{}}, peers.NewTable()
	for _, id := range []p2p.ID{"honest", "liar"} {
		table.Add(id)
		table.SetStatus(id, &nodepb.Status{Origin: takeOver, Executed: takeOver})
	}
	// Without a time-out, each doubt is over by the next request.
	s.bridge = New(Config{Driver: s, Peers: table, Sender: s, Board: &view.Board{}, Logger: log.NewNopLogger()})
	require.NoError(t, s.bridge.Import(t.Context(), &FoundError{from: "honest", first: &swap.Committed{}}))
	require.EqualValues(t, takeOver, s.height)
	require.LessOrEqual(t, s.asked["liar"], 1)
}
