package devnet

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcclient "github.com/cometbft/cometbft/rpc/jsonrpc/client"
)

const (
	pollTimeout = 3 * time.Second
	// headersPerCall is the most that the /blockchain route returns.
	headersPerCall = 20
)

// status is what the status line shows.
type status struct {
	nodes, up int
	height    int64
	txs       int
	epoch     epochSummary
}

// epochSummary is the part of /epoch that the status line shows.
type epochSummary struct {
	Epoch       json.Number `json:"epoch"`
	Quorum      json.Number `json:"quorum"`
	Certificate string      `json:"certificate"`
}

func (s status) String() string {
	parts := []string{"waiting for the first block"}
	if s.height > 0 {
		parts = []string{fmt.Sprintf("height %d", s.height)}
		if s.epoch.Certificate != "" {
			parts = append(parts, "epoch "+s.epoch.Epoch.String(), s.epoch.Certificate+" certificates")
		}
		parts = append(parts, fmt.Sprintf("txs %d", s.txs))
	}
	nodes := fmt.Sprintf("%d/%d nodes up", s.up, s.nodes)
	if quorum, err := s.epoch.Quorum.Int64(); err == nil && int64(s.up) < quorum {
		nodes += fmt.Sprintf(", %d needed", quorum)
	}
	return strings.Join(append(parts, nodes), " | ")
}

// monitor follows the network through RPC, as any client would.
type monitor struct {
	clients []*rpcclient.Client
	status  status
	// counted is the last height whose transactions are in status.txs, or -1
	// until a node answers. Blocks of an earlier run are not counted.
	counted int64
}

func newMonitor(homes []*cfg.Config) (*monitor, error) {
	m := &monitor{status: status{nodes: len(homes)}, counted: -1}
	for _, conf := range homes {
		client, err := rpcclient.New(conf.RPC.ListenAddress)
		if err != nil {
			return nil, fmt.Errorf("%s: rpc.laddr: %w", conf.Moniker, err)
		}
		m.clients = append(m.clients, client)
	}
	return m, nil
}

// poll asks the node that is furthest ahead. What it cannot learn keeps its last value.
func (m *monitor) poll(ctx context.Context) status {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	heights := m.heights(ctx)
	m.status.up = 0
	for _, height := range heights {
		if height >= 0 {
			m.status.up++
		}
	}
	if m.status.up == 0 {
		return m.status
	}
	m.status.height = slices.Max(heights)
	foremost := m.clients[slices.Index(heights, m.status.height)]

	var raw json.RawMessage
	var epoch epochSummary
	if _, err := foremost.Call(ctx, "epoch", map[string]any{}, &raw); err == nil && json.Unmarshal(raw, &epoch) == nil {
		m.status.epoch = epoch
	}
	m.countTxs(ctx, foremost)
	return m.status
}

// heights returns each node's height, or -1 for one that does not answer.
func (m *monitor) heights(ctx context.Context) []int64 {
	heights := make([]int64, len(m.clients))
	var group sync.WaitGroup
	for i, client := range m.clients {
		group.Go(func() {
			heights[i] = -1
			var result coretypes.ResultStatus
			if _, err := client.Call(ctx, "status", map[string]any{}, &result); err == nil {
				heights[i] = result.SyncInfo.LatestBlockHeight
			}
		})
	}
	group.Wait()
	return heights
}

func (m *monitor) countTxs(ctx context.Context, client *rpcclient.Client) {
	if m.counted < 0 {
		m.counted = m.status.height
	}
	for m.counted < m.status.height {
		last := min(m.counted+headersPerCall, m.status.height)
		var result coretypes.ResultBlockchainInfo
		if _, err := client.Call(ctx, "blockchain", map[string]any{"minHeight": m.counted + 1, "maxHeight": last}, &result); err != nil {
			return
		}
		for _, meta := range result.BlockMetas {
			m.status.txs += meta.NumTxs
		}
		m.counted = last
	}
}
