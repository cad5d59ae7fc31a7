package devnet

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcclient "github.com/cometbft/cometbft/rpc/jsonrpc/client"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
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
	epoch     rpcresult.Epoch
	// held is the votes of the nodes that are up, and needed is those of a quorum.
	held, needed int64
}

func (s status) String() string {
	parts := []string{"waiting for the first block"}
	if s.height > 0 {
		parts = []string{fmt.Sprintf("height %d", s.height)}
		if s.epoch.Certificate != "" {
			parts = append(parts, fmt.Sprint("epoch ", s.epoch.Epoch), s.epoch.Certificate+" certificates")
		}
		parts = append(parts, fmt.Sprintf("txs %d", s.txs))
	}
	nodes := fmt.Sprintf("%d/%d nodes up", s.up, s.nodes)
	if s.held < s.needed {
		nodes += fmt.Sprintf(", with %d of the %d votes needed", s.held, s.needed)
	}
	return strings.Join(append(parts, nodes), " | ")
}

// monitor follows the network through RPC, as any client would.
type monitor struct {
	clients []*rpcclient.Client
	params  home.Params
	status  status
	// counted is the last height whose transactions are in status.txs, or -1
	// until a node answers. Blocks of an earlier run are not counted.
	counted int64
}

func newMonitor(homes []*cfg.Config, params home.Params) (*monitor, error) {
	m := &monitor{params: params, status: status{nodes: len(homes)}, counted: -1}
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
	heights, validators := m.ask(ctx)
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

	var epoch rpcresult.Epoch
	if _, err := foremost.Call(ctx, "epoch", map[string]any{}, &epoch); err == nil {
		m.status.epoch = epoch
	}
	m.status.held, m.status.needed = votes(m.params, m.status.epoch.Committee, validators)
	m.countTxs(ctx, foremost)
	return m.status
}

// votes returns those that some validators have in a committee, and those of a quorum.
func votes(params home.Params, committee []rpcresult.Member, validators []string) (held, needed int64) {
	powers := make([]int64, len(committee))
	for seat, member := range committee {
		if powers[seat] = member.Power; params.Rules().BySeats {
			powers[seat] = 1
		}
	}
	quorum, err := consensus.NewQuorum(consensus.FaultModel(params.FaultModel), powers)
	if err != nil {
		return 0, 0 // no committee is known yet
	}
	return quorum.Held(func(seat int) bool { return slices.Contains(validators, committee[seat].Address.String()) }), quorum.Needed()
}

// ask returns each node's height and validator address, or -1 and nothing for one that does not answer.
func (m *monitor) ask(ctx context.Context) (heights []int64, validators []string) {
	heights, validators = make([]int64, len(m.clients)), make([]string, len(m.clients))
	var group sync.WaitGroup
	for i, client := range m.clients {
		group.Go(func() {
			heights[i] = -1
			var result coretypes.ResultStatus
			if _, err := client.Call(ctx, "status", map[string]any{}, &result); err == nil {
				heights[i], validators[i] = result.SyncInfo.LatestBlockHeight, result.ValidatorInfo.Address.String()
			}
		})
	}
	group.Wait()
	return heights, validators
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
