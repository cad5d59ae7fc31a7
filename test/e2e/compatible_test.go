//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/light"
	lightdb "github.com/cometbft/cometbft/light/store/db"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/apps/recorder"
	"github.com/linsbft/linsbft/test/testnet"
)

func TestStockHomesRunUnchanged(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Layout: testnet.CometBFT})
	network.Start()
	load := network.StartLoad(testnet.LoadSpec{})
	load.WaitMore(20)
	dead := network.Nodes[2]
	dead.Kill()
	load.WaitMore(100)

	last := network.Nodes[0].Block(network.Nodes[0].Height()).LastCommit
	for _, sig := range last.Signatures {
		require.NotEqual(t, dead.PubKey().Address(), sig.ValidatorAddress)
	}
	status, err := network.Nodes[0].RPC().Status(t.Context())
	require.NoError(t, err)
	require.True(t, strings.HasPrefix(status.NodeInfo.Version, "0.38."), status.NodeInfo.Version)
	network.CheckChain(load.Stop())
}

// The application panics on a call out of order, and checks every extension and its signature.
func TestE2EApplication(t *testing.T) {
	overBothTransports(t, func(t *testing.T, transport string) {
		const initial = 1000
		updates := map[string]map[string]uint8{}
		network := testnet.New(t, testnet.Spec{Validators: 4, FullNodes: 4, App: recordedApp(t, transport, func(c *e2eapp.Config) {
			c.ValidatorUpdates = updates
			c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = initial+1, initial+3
			c.PersistInterval = 3 // so that a crash needs a replay
		})})
		network.EditGenesis(func(g *home.Genesis) { g.Doc.InitialHeight = initial })
		old, fresh := network.Nodes[:4], network.Nodes[4:]
		for i := range 4 {
			updates[fmt.Sprint(initial+8+4*i)] = map[string]uint8{keyText(old[i].PubKey()): 0, keyText(fresh[i].PubKey()): 1}
		}
		network.Start()
		load := network.StartLoad(testnet.LoadSpec{Clients: 4})
		for i, victim := range []*testnet.Node{old[3], fresh[0], fresh[2]} {
			network.WaitHeight(int64(initial + 6 + 8*i))
			victim.Kill()
			network.WaitBlocks(2)
			victim.Start()
		}
		network.WaitHeight(initial + 26)
		network.Kill()
		network.Start()
		height := network.WaitBlocks(4)
		network.CheckChain(load.Stop())

		for _, node := range fresh {
			node.WaitValidator(node.PubKey(), 1)
		}
		require.True(t, strings.HasPrefix(string(fresh[0].Block(height).Txs[0]), "extensionSum="), "the leader saw extensions")
		checkWithLightClient(t, network, initial)
		network.Stop()
		validateStoredBlocks(t, old[0])
		for _, node := range network.Nodes {
			counts := checkGrammar(t, node)
			require.Positive(t, counts["ExtendVote"], node.Name)
			require.Positive(t, counts["VerifyVoteExtension"], node.Name)
		}
	})
}

func checkGrammar(t *testing.T, node *testnet.Node) map[string]int {
	t.Helper()
	file, err := os.Open(filepath.Join(recordedAppDir(node), "calls.jsonl"))
	require.NoError(t, err)
	defer file.Close()
	calls, err := recorder.Read(file)
	require.NoError(t, err)
	require.NoError(t, recorder.Check(calls), node.Name)
	counts := map[string]int{}
	for _, call := range calls {
		counts[call.Method]++
	}
	return counts
}

// checkWithLightClient has CometBFT's light client verify up to the newest height, in both of its ways.
func checkWithLightClient(t *testing.T, network *testnet.Network, first int64) {
	t.Helper()
	nodes, chainID := network.Running(), network.Genesis().Doc.ChainID
	newest := network.WaitBlocks(0) // the client sleeps for 30 s on a witness that lacks the block
	trust := light.TrustOptions{Period: time.Hour, Height: first, Hash: nodes[0].Block(first).Hash()}
	for _, way := range []light.Option{light.SequentialVerification(), light.SkippingVerification(light.DefaultTrustLevel)} {
		client, err := light.NewHTTPClient(t.Context(), chainID, trust, nodes[0].RPCURL(), []string{nodes[1].RPCURL()},
			lightdb.New(dbm.NewMemDB(), chainID), way)
		require.NoError(t, err)
		_, err = client.VerifyLightBlockAtHeight(t.Context(), newest, time.Now())
		require.NoError(t, err)
	}
}

// validateStoredBlocks runs CometBFT's own validation on each block of a stopped node.
func validateStoredBlocks(t *testing.T, node *testnet.Node) {
	t.Helper()
	blockDB, stateDB := openDB(t, node, "blockstore"), openDB(t, node, "state")
	defer blockDB.Close()
	defer stateDB.Close()
	blocks, states := store.NewBlockStore(blockDB), sm.NewStore(stateDB, sm.StoreOptions{})
	state, err := states.Load()
	require.NoError(t, err)
	last := state.LastBlockHeight
	require.Greater(t, last, state.InitialHeight)
	for height := state.InitialHeight + 1; height <= last; height++ {
		previous := blocks.LoadBlockMeta(height - 1)
		result, err := states.LoadFinalizeBlockResponse(height - 1)
		require.NoError(t, err)
		state.LastBlockHeight, state.LastBlockID, state.LastBlockTime = height-1, previous.BlockID, previous.Header.Time
		state.AppHash, state.LastResultsHash = result.AppHash, sm.TxResultsHash(result.TxResults)
		state.ConsensusParams, err = states.LoadConsensusParams(height)
		require.NoError(t, err)
		state.Version.Consensus.App = previous.Header.Version.App
		if result.ConsensusParamUpdates != nil {
			state.Version.Consensus.App = state.ConsensusParams.Version.App
		}
		for offset, set := range []**types.ValidatorSet{&state.LastValidators, &state.Validators, &state.NextValidators} {
			*set, err = states.LoadValidators(height - 1 + int64(offset))
			require.NoError(t, err)
		}
		require.NoError(t, state.ValidateBlock(blocks.LoadBlock(height)), "height %d", height)
	}
}

func TestApplicationKeptMempools(t *testing.T) {
	app := recordedApp(t, "socket", func(c *e2eapp.Config) { c.AppSideMempool = true })
	t.Run("app", func(t *testing.T) {
		network := testnet.New(t, testnet.Spec{Validators: 4, FullNodes: 1, App: app, Configure: func(c *cfg.Config) {
			c.Mempool.Type, c.Mempool.ReapInterval = cfg.MempoolTypeApp, 20*time.Millisecond
		}})
		network.Start()
		// A transaction is gossiped only once, to the peers of that moment.
		network.Nodes[4].WaitPeers(4)
		network.WaitBlocks(2)
		network.Nodes[4].WaitCaughtUp()
		// A full node never proposes, so this takes ReapTxs there and InsertTx at a validator.
		_, err := network.Nodes[4].RPC().BroadcastTxSync(t.Context(), []byte("kept=by-the-app"))
		require.NoError(t, err)
		waitValue(network.Nodes[1], "kept", "by-the-app")
	})
	t.Run("nop", func(t *testing.T) {
		network := testnet.New(t, testnet.Spec{Validators: 4, App: app, Configure: func(c *cfg.Config) { c.Mempool.Type = cfg.MempoolTypeNop }})
		network.Start()
		_, err := network.Nodes[0].RPC().BroadcastTxSync(t.Context(), []byte("a=b"))
		require.ErrorContains(t, err, "nop")
		// check_tx reaches the application, which keeps the transaction for its own proposal.
		// It then forgets it, even if that proposal loses its round.
		network.Nodes[1].Eventually("the kept transaction", func(ctx context.Context) error {
			if _, err := network.Nodes[0].RPC().CheckTx(ctx, []byte("kept=by-the-app")); err != nil {
				return err
			}
			return checkValue(ctx, network.Nodes[1], "kept", "by-the-app")
		})
	})
}

func TestAFaultyApplicationStopsOnlyItsNode(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		transport := map[home.Mode]string{home.Pipelined: "grpc", home.Compatible: "socket"}[mode]
		network := testnet.New(t, testnet.Spec{Validators: 5, Params: home.Params{Mode: mode}, App: recordedApp(t, transport, nil)})
		network.Start()
		network.WaitHeight(3)
		victim := network.Nodes[0]
		stopsWith := func(process *testnet.Process, pattern string) {
			t.Helper()
			require.Equal(t, 1, process.Wait())
			require.Regexp(t, pattern, process.Log())
			require.NotContains(t, process.Log(), "goroutine ")
			network.WaitBlocks(3)
		}

		victim.Process().MayExit()
		victim.AppProcess().Kill()
		stopsWith(victim.Process(), `lost the application at .* height \d+ with app hash [0-9A-F]{64}`)

		data := victim.Config().DBDir()
		require.NoError(t, os.CopyFS(data+".old", os.DirFS(data)))
		victim.Start()
		network.WaitBlocks(3)
		victim.Stop()
		require.NoError(t, os.Rename(data, data+".new"))
		require.NoError(t, os.Rename(data+".old", data))
		stopsWith(victim.Launch(), `ahead of the node: it is at height \d+ with app hash [0-9A-F]{64}, and the node at \d+ with [0-9A-F]{64}`)

		victim.Kill()
		require.NoError(t, os.RemoveAll(data))
		require.NoError(t, os.Rename(data+".new", data))
		at := network.Nodes[1].Height() + 3
		victim.SetApp(recordedApp(t, transport, nil, "-diverge-at", fmt.Sprint(at)))
		stopsWith(victim.Launch(), fmt.Sprintf(`app hash mismatch at height \d+: .* %X, .* [0-9A-F]{64}`, "diverged"))
	})
}

func TestCometBFTEvidenceStillWorks(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, App: recordedApp(t, "socket", nil)})
	network.Start()
	network.WaitHeight(4)
	node, offender := network.Nodes[0], network.Nodes[1]
	key, err := home.LoadValidator(offender.Config())
	require.NoError(t, err)
	validators, err := node.Validators(t.Context())
	require.NoError(t, err)
	set := types.NewValidatorSet(validators)
	index, _ := set.GetByAddress(key.GetAddress())
	vote := func(of *types.Block) *types.Vote {
		v, err := types.MakeVote(types.NewMockPVWithParams(key.Key.PrivKey, false, false), of.ChainID, index, 2, 0,
			cmtproto.PrevoteType, of.LastBlockID, of.Time)
		require.NoError(t, err)
		return v
	}
	evidence, err := types.NewDuplicateVoteEvidence(vote(node.Block(2)), vote(node.Block(3)), node.Block(2).Time, set)
	require.NoError(t, err)
	_, err = node.RPC().BroadcastEvidence(t.Context(), evidence)
	require.NoError(t, err)

	network.Nodes[3].AppProcess().WaitLog("Misbehavior")
	height, found := network.WaitBlocks(5), 0
	for h := int64(1); h <= height; h++ {
		found += len(node.Block(h).Evidence.Evidence)
	}
	require.Equal(t, 1, found)
}

func TestEveryRPCRouteAnswers(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{Validators: 4, Params: home.Params{Mode: mode}, Configure: func(c *cfg.Config) { c.RPC.Unsafe = true }})
		network.Start()
		node := network.Nodes[0]
		sent := node.Commit("route=works")
		node.WaitHeight(sent.Height + 1)
		block, peer := node.Block(sent.Height), []string{network.Nodes[1].PeerAddress()}
		at, tx := map[string]any{"height": sent.Height}, func(text string) map[string]any { return map[string]any{"tx": []byte(text)} }
		hash := block.Hash().String()
		for route, c := range map[string]struct {
			params map[string]any
			want   string
		}{
			"health": {nil, "{}"}, "status": {nil, block.ChainID}, "net_info": {nil, `"listening":true`},
			"genesis": {nil, block.ChainID}, "genesis_chunked": {map[string]any{"chunk": uint(0)}, `"total":"1"`},
			"blockchain": {map[string]any{"minHeight": sent.Height, "maxHeight": sent.Height}, hash},
			"block":      {at, hash}, "commit": {at, hash}, "header": {at, block.DataHash.String()}, "block_results": {at, "Cosmoshi"},
			"block_by_hash":  {map[string]any{"hash": []byte(block.Hash())}, hash},
			"header_by_hash": {map[string]any{"hash": block.Hash()}, block.DataHash.String()},
			"validators":     {at, `"total":"4"`}, "consensus_params": {at, "max_bytes"},
			"consensus_state": {nil, "height/round/step"}, "dump_consensus_state": {nil, "last_validators"},
			"tx":           {map[string]any{"hash": sent.Tx.Hash(), "prove": true}, block.DataHash.String()},
			"tx_search":    {map[string]any{"query": "app.key='route'"}, `"total_count":"1"`},
			"block_search": {map[string]any{"query": fmt.Sprint("block.height=", sent.Height)}, hash},
			"check_tx":     {tx("a=1"), `"code":0`}, "broadcast_tx_sync": {tx("b=1"), `"code":0`}, "broadcast_tx_async": {tx("c=1"), `"hash"`},
			"unconfirmed_txs": {nil, "total_bytes"}, "num_unconfirmed_txs": {nil, "total_bytes"},
			"abci_info": {nil, "last_block_height"}, "abci_query": {map[string]any{"data": fmt.Sprintf("%X", "route")}, "exists"},
			"dial_seeds": {map[string]any{"seeds": peer}, "in progress"}, "dial_peers": {map[string]any{"peers": peer}, "in progress"},
			"unsafe_flush_mempool": {nil, "{}"}, "epoch": {nil, `"quorum"`}, "finality_proof": {at, `"proof"`},
		} {
			var answer rawAnswer
			require.NoError(t, node.Call(t.Context(), route, c.params, &answer), route)
			require.Contains(t, string(answer), c.want, route)
		}
		err := node.Call(t.Context(), "finality_proof", map[string]any{"height": int64(1 << 40)}, new(rawAnswer))
		require.ErrorContains(t, err, "must be less than")
	})
}

type rawAnswer []byte

func (r *rawAnswer) UnmarshalJSON(data []byte) error {
	*r = append(*r, data...)
	return nil
}
