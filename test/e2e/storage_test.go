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
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

func requireRefusal(t *testing.T, process *testnet.Process, message string) {
	t.Helper()
	require.Equal(t, 1, process.Wait())
	require.Contains(t, process.Log(), message)
}

func TestStorageFaults(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 5, Params: pipelined})
	network.Start()
	network.WaitThresholdKey()
	victim, other := network.Nodes[0], network.Nodes[1]
	journal := filepath.Join(home.DataDir(victim.Config()), "origin-0", "journal")
	edit := func(change func([]byte) []byte) {
		victim.Kill()
		content, err := os.ReadFile(journal)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(journal, change(content), 0o600))
	}
	requireSilent := func() {
		t.Helper()
		victim.Start()
		victim.Process().WaitLog("its voting state is missing")
		from := network.WaitBlocks(1)
		for height := from; height < from+30; height++ {
			other.WaitHeight(height)
			require.NotEqual(t, victim.PubKey().Address(), other.Block(height).ProposerAddress)
		}
		var state rawAnswer
		require.NoError(t, victim.Call(t.Context(), "consensus_state", nil, &state))
		require.Contains(t, string(state), `"voting":false`)
	}

	second := testnet.StartProcess(t, filepath.Join(network.Dir, "second.log"), testnet.LinSBFT.Binary(t), "start", "--home", victim.Home)
	requireRefusal(t, second, "another process is running on")

	edit(func(b []byte) []byte { return append(b, 0, 0, 1, 0, 't', 'o', 'r', 'n') })
	victim.Start()
	proveVoting(network, other)

	edit(func(b []byte) []byte { b[len(b)/2] ^= 1; return b })
	requireRefusal(t, victim.Launch(), journal+": the voting state is damaged")

	require.NoError(t, os.Remove(journal))
	requireSilent()

	victim.Stop()
	testnet.Run(t, testnet.LinSBFT.Binary(t), "unsafe-reset-all", "--home", victim.Home)
	requireSilent()

	victim.Restart("--resume-voting")
	proveVoting(network, other)
	network.CheckSameBlocks()
}

func TestUnsupportedSettingsStopTheNode(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Params: pipelined})
	for i, c := range []struct {
		edit    func(*cfg.Config)
		message string
	}{
		{func(c *cfg.Config) { c.PrivValidatorListenAddr = "udp://127.0.0.1:1" }, "a signer connects over tcp:// or unix://"},
		{func(c *cfg.Config) { c.Mempool.Type = cfg.MempoolTypeApp }, "pipelined mode never calls PrepareProposal"},
	} {
		network.Nodes[i].EditConfig(c.edit)
		requireRefusal(t, network.Nodes[i].Launch(), c.message)
	}
	network.EditGenesis(func(g *home.Genesis) { g.Doc.ConsensusParams.ABCI.VoteExtensionsEnableHeight = 10 })
	requireRefusal(t, network.Nodes[3].Launch(), "pipelined mode has no vote extensions")
}

func TestLargeGenesisAndFullBlocks(t *testing.T) {
	const megabyte, blockBytes = 1 << 20, 8 << 20 // both are past gRPC's usual 4 MiB
	overBothTransports(t, func(t *testing.T, transport string) {
		mode := map[string]home.Mode{"socket": home.Pipelined, "grpc": home.Compatible}[transport]
		network := testnet.New(t, testnet.Spec{
			Validators: 2, Params: home.Params{Mode: mode}, App: recordedApp(t, transport, nil),
			Configure: func(c *cfg.Config) {
				c.RPC.MaxBodyBytes, c.Mempool.MaxTxBytes = 4*megabyte, megabyte
				c.Mempool.Broadcast = false // or the second node proposes whatever has reached it so far
				// A full block must then cross the link within one round, which takes seconds at send_rate.
				c.Consensus.TimeoutPropose = 20 * time.Second
			},
		})
		network.EditGenesis(func(g *home.Genesis) {
			g.Doc.ConsensusParams.Block.MaxBytes = blockBytes
			g.Doc.AppState = fmt.Appendf(nil, `{"large":%q,"small":"found"}`, strings.Repeat("g", 6*megabyte))
		})
		// One of two cannot make blocks, so its mempool fills past one block.
		first := network.Nodes[0]
		first.Start()
		for i := range 10 {
			res, err := first.RPC().BroadcastTxSync(t.Context(), fmt.Appendf(nil, "big=%d%s", i, strings.Repeat("v", 1_000_000)))
			require.NoError(t, err)
			require.Zero(t, res.Code)
		}
		_, err := first.RPC().BroadcastTxSync(t.Context(), []byte("huge="+strings.Repeat("v", megabyte)))
		require.ErrorContains(t, err, "too large")

		network.Nodes[1].Start()
		network.WaitEmptyMempools()
		waitValue(network.Nodes[1], "small", "found")
		height, most, total := network.WaitBlocks(1), 0, 0
		for h := int64(1); h <= height; h++ {
			count := len(first.Block(h).Txs)
			most, total = max(most, count), total+count
		}
		require.Equal(t, 10, total)
		require.Equal(t, 8, most, "a full block")
		network.CheckSameBlocks()
	})
}

func TestNodesWithDifferentGenesisFilesSaySo(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 3, Params: pipelined})
	for i, edit := range []func(*home.Genesis){
		func(g *home.Genesis) { g.Params.EpochLength++ },
		func(g *home.Genesis) { g.Doc.ConsensusParams.Block.MaxGas, g.Doc.Validators[0].Power = 7, 2 },
	} {
		path := network.Nodes[i+1].Config().GenesisFile()
		genesis, err := home.LoadGenesis(path)
		require.NoError(t, err)
		edit(genesis)
		require.NoError(t, genesis.Save(path))
	}
	network.Start()
	network.Nodes[0].Process().WaitLog("epoch_length=10001")
	network.Nodes[0].Process().WaitLog("in=consensus_params,validators\n")
}
