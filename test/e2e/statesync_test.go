//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

// The application keeps ten snapshots, which must outlast the five seconds of discovery.
const syncSnapshotInterval = 25

// syncFrom turns state sync on, trusting a block of the first server.
func syncFrom(node *testnet.Node, trusted int64, servers ...*testnet.Node) {
	hash := servers[0].Block(trusted).Hash().String()
	node.EditConfig(func(conf *cfg.Config) {
		sync := conf.StateSync
		sync.Enable, sync.TrustHeight, sync.TrustHash, sync.DiscoveryTime = true, trusted, hash, 5*time.Second
		sync.RPCServers = nil
		for _, server := range servers {
			sync.RPCServers = append(sync.RPCServers, server.RPCURL())
		}
	})
}

// syncWait waits until a node has caught up, and returns the height of the snapshot that it came from.
func syncWait(t *testing.T, node *testnet.Node) (snapshot int64) {
	t.Helper()
	snapshot = node.WaitCaughtUp() - 1
	require.Positive(t, snapshot, "the node must not hold blocks from the start")
	return snapshot
}

func TestStateSyncOfAValidator(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		const epochLength, joinsAt = 10, 4
		updates := map[string]map[string]uint8{}
		network := testnet.New(t, testnet.Spec{
			Validators: 4, FullNodes: 1,
			Params: home.Params{Mode: mode, FaultModel: home.FaultsStatic, EpochLength: epochLength, MaxValidators: 4},
			App: recordedApp(t, "socket", func(c *e2eapp.Config) {
				c.SnapshotInterval, c.ValidatorUpdates = syncSnapshotInterval, updates
				if mode == home.Compatible {
					c.VoteExtensionsUpdateHeight, c.VoteExtensionsEnableHeight = 1, 3
				}
			}),
			Configure: func(conf *cfg.Config) { conf.Consensus.TimeoutPropose = 500 * time.Millisecond },
		})
		// A change of parameters copies this into the headers, and the restored application must report the same.
		network.EditGenesis(func(g *home.Genesis) { g.Doc.ConsensusParams.Version.App = 1 })
		// The joiner outranks the fourth validator, which max_validators then leaves out in pipelined mode. It gets its seat while away.
		old, joiner := network.Nodes[:4], network.Nodes[4]
		updates[fmt.Sprint(joinsAt)] = map[string]uint8{keyText(joiner.PubKey()): 9}
		for _, node := range old[:3] {
			updates[fmt.Sprint(joinsAt)][keyText(node.PubKey())] = 10
		}
		if mode == home.Compatible {
			updates[fmt.Sprint(joinsAt)][keyText(old[3].PubKey())] = 0
		}
		for _, node := range old {
			node.Launch()
		}
		old[0].Commit("early=yes")
		network.WaitHeight(syncSnapshotInterval + 3)
		syncFrom(joiner, joinsAt+3, old[0], old[1])

		joiner.Start()
		snapshot := syncWait(t, joiner)
		require.GreaterOrEqual(t, snapshot, int64(2*epochLength), "the hand-overs were not needed")
		waitValue(joiner, "early", "yes")
		joiner.WaitHeight(snapshot + 2) // a block is stored before it is executed
		calls, err := os.ReadFile(filepath.Join(recordedAppDir(joiner), "calls.jsonl"))
		require.NoError(t, err)
		require.True(t, strings.Contains(string(calls), "FinalizeBlock") && !strings.Contains(string(calls), "InitChain"),
			"the application gets blocks, and no InitChain")

		joiner.Kill()
		joiner.Start()
		joiner.Process().WaitLog("Skipping state sync")
		joiner.WaitEpoch("its seat", func(epoch testnet.Epoch) bool { return seated(epoch, joiner) && !seated(epoch, old[3]) })
		old[2].Kill() // there is now no quorum without the joiner
		network.WaitBlocks(epochLength + 2)
		require.Equal(t, snapshot, syncWait(t, joiner))
		joiner.Commit("late=yes")
		network.CheckSameBlocks()
	})
}

func TestStateSyncSurvivesMistakesAndRestarts(t *testing.T) {
	network := testnet.New(t, testnet.Spec{
		Validators: 1, Params: home.Params{Mode: home.Pipelined, EpochLength: 10},
		App: recordedApp(t, "socket", func(c *e2eapp.Config) { c.SnapshotInterval = syncSnapshotInterval }),
	})
	network.Start()
	source, joiner := network.Nodes[0], network.AddFullNode()
	source.WaitHeight(3)

	syncFrom(joiner, 2, source, source)
	joiner.EditConfig(func(conf *cfg.Config) { conf.StateSync.TrustHeight = 1 })
	require.NotZero(t, joiner.Launch().Wait())
	require.Contains(t, joiner.Process().Log(), "no server confirms trust_height and trust_hash")

	syncFrom(joiner, 2, source, source)
	joiner.EditConfig(func(conf *cfg.Config) { conf.StateSync.DiscoveryTime = time.Hour })
	joiner.Start()
	joiner.Process().WaitLog("Looking for snapshots")
	status, err := joiner.RPC().Status(t.Context())
	require.NoError(t, err)
	require.True(t, status.SyncInfo.CatchingUp)
	_, err = joiner.RPC().BroadcastTxSync(t.Context(), []byte("too=early"))
	require.ErrorContains(t, err, "catching up")
	_, err = joiner.Epoch(t.Context())
	require.ErrorContains(t, err, "state sync is running")
	joiner.Stop()

	source.WaitHeight(syncSnapshotInterval + 3)
	syncFrom(joiner, 2, source, source)
	joiner.Start()
	syncWait(t, joiner)

	// An application with a state and a node with none is what a crash right after the restore leaves.
	// The trusted block is now a later one, in a later epoch.
	joiner.Stop()
	testnet.Run(t, testnet.LinSBFT.Binary(t), "unsafe-reset-all", "--home", joiner.Home)
	trusted := network.WaitBlocks(12)
	source.WaitHeight(trusted + 2)
	syncFrom(joiner, trusted, source, source)
	joiner.Start()
	joiner.Process().WaitLog("The application already holds a proven state")
	require.Less(t, syncWait(t, joiner), trusted-10)
	joiner.Commit("after=all")
	network.CheckSameBlocks()
}

// A chain that has just swapped engines has only snapshots of CometBFT's blocks.
func TestStateSyncAfterASwap(t *testing.T) {
	var interval uint64 = 5
	app := recordedApp(t, "socket", func(c *e2eapp.Config) { c.SnapshotInterval = interval })
	network := testnet.New(t, testnet.Spec{Validators: 1, Engine: testnet.CometBFT, App: app})
	network.Start()
	source := network.Nodes[0]
	source.WaitHeight(7)
	network.Stop()
	interval = 0
	swapTo(network, testnet.LinSBFT)
	trusted := network.WaitBlocks(3)
	source.WaitHeight(trusted + 2)

	early := network.AddFullNode()
	syncFrom(early, trusted, source, source)
	early.Start()
	require.Less(t, syncWait(t, early), trusted-2)
	network.WaitBlocks(2)

	interval = syncSnapshotInterval
	early.Stop()
	source.Restart()
	source.WaitHeight(source.Height() + syncSnapshotInterval + 3)
	late := network.AddFullNode(source)
	syncFrom(late, trusted, source, source)
	late.Start()
	require.Greater(t, syncWait(t, late), trusted)
	network.CheckSameBlocks()
}

// The first start leaves a chain store at epoch 1, which the peers have pruned.
func TestStateSyncAfterAFailedBlockSync(t *testing.T) {
	network := testnet.New(t, testnet.Spec{
		Validators: 1, Params: home.Params{Mode: home.Pipelined, EpochLength: 5},
		App: recordedApp(t, "socket", func(c *e2eapp.Config) { c.SnapshotInterval = syncSnapshotInterval }),
	})
	network.Start()
	source, joiner := network.Nodes[0], network.AddFullNode()
	source.WaitHeight(syncSnapshotInterval + 3)
	syncFrom(joiner, 2, source, source)
	joiner.Start()
	syncWait(t, joiner)
	// A state-synced node has no early epochs either.
	second := network.AddFullNode(joiner)
	second.EditConfig(func(conf *cfg.Config) { conf.P2P.PexReactor = false })
	second.Start()
	second.Stop()
	syncFrom(second, 2, source, source)
	second.Start()
	syncWait(t, second)
}
