//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

func onHome(t *testing.T, node *testnet.Node, args ...string) (string, error) {
	return testnet.TryRun(t, append([]string{testnet.LinSBFT.Binary(t), "--home", node.Home}, args...)...)
}

func scrape(ctx context.Context, address string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/metrics", nil)
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err
}

func checkMatches(text string, patterns ...string) error {
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			return fmt.Errorf("nothing matches %s in:\n%s", pattern, text)
		}
	}
	return nil
}

func TestMetricsAndDoctor(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, App: recordedApp(t, "socket", nil)})
	node, address := network.Nodes[0], network.Nodes[0].SpareAddress(0)
	node.EditConfig(func(c *cfg.Config) {
		c.Instrumentation.Prometheus, c.Instrumentation.PrometheusListenAddr = true, address
	})
	network.Start()
	network.WaitThresholdKey()
	node.Commit("a=1")
	network.WaitBlocks(3)

	// The other three can make a chain while this node is still to begin voting.
	node.Eventually("a clean report", func(context.Context) error {
		report, err := onHome(t, node, "doctor", "--running")
		return cmp.Or(err, checkMatches(report, "The application answers at height", "All 4 members can be reached", "clock agrees", "The threshold key holds"))
	})

	network.Nodes[3].Kill()
	dashboard, err := os.ReadFile(filepath.Join(testnet.Root(t), "docker", "grafana-dashboard.json"))
	require.NoError(t, err)
	names := regexp.MustCompile(`cometbft_\w+`).FindAllString(string(dashboard), -1)
	require.Greater(t, len(names), 15)
	var patterns []string
	for _, name := range names {
		patterns = append(patterns, `(?m)^`+name+`{`)
	}
	for name, value := range map[string]string{
		"consensus_total_txs": "1", "consensus_validators": "4", "consensus_missing_validators": "1", "linsbft_voting": "1",
		`linsbft_dkg_phase{[^}]*"done"`: "1", `linsbft_certificates_total{[^}]*"threshold"`: `[1-9]\d*`,
		`linsbft_message_bytes_total{[^}]*"received",type="Proposal"`: `[1-9].*`, `linsbft_message_bytes_total{[^}]*"sent",type="Vote"`: `[1-9].*`,
	} {
		patterns = append(patterns, `(?m)^cometbft_`+name+`({[^}]*)?} `+value+`$`)
	}
	node.Eventually("the metrics", func(ctx context.Context) error {
		metrics, err := scrape(ctx, address)
		return cmp.Or(err, checkMatches(metrics, patterns...))
	})

	// With two of four dead, the log and the doctor both say whom the chain waits for.
	network.Nodes[2].Kill()
	dead := network.Nodes[2].PubKey().Address().String()
	stalled := regexp.MustCompile(`The chain is stalled.*waiting_for=\S*` + dead)
	node.Eventually("a stall that names "+dead, func(context.Context) error {
		return unless(stalled.MatchString(node.Process().Log()), "not logged yet")
	})
	require.NoError(t, os.Chmod(node.Config().PrivValidatorKeyFile(), 0o644))
	node.EditConfig(func(c *cfg.Config) { c.PrivValidatorListenAddr = "udp://127.0.0.1:1" })
	_, err = onHome(t, node, "doctor")
	for _, finding := range []string{"2 of 4 members can be reached", dead, "Other users can read", "a signer connects over", "problems found: 3"} {
		require.ErrorContains(t, err, finding)
	}
}

func TestDoctorBeforeASwap(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 4, Engine: testnet.CometBFT})
	network.EditGenesis(func(g *home.Genesis) { g.Doc.Validators[0].Power = 97 })
	network.Start()
	network.WaitHeight(1)
	report, err := onHome(t, network.Nodes[0], "doctor")
	require.NoError(t, err)
	require.Contains(t, report, "the chain stops if the largest of its 4 members fails. That one holds 97.0% of the stake")
}

func TestRollbackAfterAnAppHashMismatch(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		network := testnet.New(t, testnet.Spec{
			Validators: 5, Params: home.Params{Mode: mode}, App: recordedApp(t, "socket", nil),
			Configure: func(c *cfg.Config) { c.Consensus.TimeoutCommit /= 5 },
		})
		victim := network.Nodes[0]
		victim.SetApp(recordedApp(t, "socket", nil, "-diverge-at", "30"))
		network.Launch() // the victim may stop before it is asked for anything
		victim.Process().MayExit()
		committed := []testnet.Committed{network.Nodes[1].Commit("before=1")}
		require.Equal(t, 1, victim.Process().Wait())
		advice := regexp.MustCompile("`linsbft rollback --height (\\d+)`").FindStringSubmatch(victim.Process().Log())
		require.NotNil(t, advice)
		height, err := strconv.Atoi(advice[1])
		require.NoError(t, err)
		require.Less(t, height, 30)

		victim.Kill()
		journal := filepath.Join(home.DataDir(victim.Config()), "origin-0", "journal")
		votes, err := os.ReadFile(journal)
		require.NoError(t, err)
		printed, err := onHome(t, victim, "rollback", "--height", advice[1])
		require.NoError(t, err)
		network.WaitHeight(int64(height) + 1)
		require.Contains(t, printed, fmt.Sprintf("height %d and app hash %s", height, network.Nodes[1].Block(int64(height)+1).AppHash))
		after, err := os.ReadFile(journal)
		require.NoError(t, err)
		require.Equal(t, votes, after)

		require.NoError(t, os.RemoveAll(recordedAppDir(victim))) // the mended application starts from genesis
		victim.SetApp(recordedApp(t, "socket", nil))
		victim.Start()
		proveVoting(network, network.Nodes[1])
		network.CheckChain(committed)
	})
}

// No peer holds the blocks that a lone validator deletes.
func TestRollbackAndReindexAlone(t *testing.T) {
	network := testnet.New(t, testnet.Spec{Validators: 1, Params: pipelined, Configure: func(c *cfg.Config) { c.TxIndex.Indexer = "null" }})
	network.Start()
	node := network.Nodes[0]
	node.WaitHeight(3)
	early := node.Commit("early=1")
	network.WaitBlocks(2)
	late := node.Commit("late=1")
	want := node.Block(late.Height).Hash()
	_, err := onHome(t, node, "rollback")
	require.ErrorContains(t, err, "another process is running")
	node.Stop()

	_, err = onHome(t, node, "rollback", "--hard", "--height", fmt.Sprint(early.Height))
	require.NoError(t, err)
	node.EditConfig(func(c *cfg.Config) { c.TxIndex.Indexer = "kv" })
	_, err = onHome(t, node, "reindex-event", "--end-height", fmt.Sprint(late.Height))
	require.ErrorContains(t, err, fmt.Sprint("this node holds 1 to ", early.Height))
	_, err = onHome(t, node, "reindex-event")
	require.NoError(t, err)

	node.Start()
	node.WaitHeight(late.Height + 1)
	require.Equal(t, want, node.Block(late.Height).Hash())
	found, err := node.RPC().Tx(t.Context(), early.Tx.Hash(), false)
	require.NoError(t, err)
	require.Equal(t, early.Height, found.Height)
}
