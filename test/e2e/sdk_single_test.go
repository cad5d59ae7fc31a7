//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

const singleSnapshotInterval = 10

// newSingleChain has three equal validators, so a new block shows that each of them votes.
func newSingleChain(t *testing.T, engine testnet.Engine) *testnet.SDKChain {
	return testnet.NewSDK(t, testnet.SDKSpec{
		Spec: testnet.Spec{Validators: 3, Engine: engine}, OneProcess: true, SnapshotInterval: singleSnapshotInterval,
		Flags: []string{"--state-sync.snapshot-keep-recent", "0"},
	})
}

func TestSingleBinaryServes(t *testing.T) {
	chain := newSingleChain(t, testnet.SDKOnLinSBFT)
	node, payee := chain.Nodes[0], chain.Account(chain.Nodes[1]).Address
	editAppConfig(t, node, `(?s)(\[telemetry\].*?\nenabled = )false`, "${1}true")
	editAppConfig(t, node, `(prometheus-retention-time = )0`, "${1}600")
	node.EditConfig(func(conf *cfg.Config) { conf.Instrumentation.Prometheus = true })
	chain.Start()
	funds := strconv.FormatInt(chain.Balance(node, payee)+7, 10)
	sent := chain.Send(node, payee, 7)
	height := strconv.FormatInt(sent.Height, 10)
	blockHash, err := json.Marshal([]byte(node.Block(sent.Height).Hash()))
	require.NoError(t, err)

	var balance struct{ Balance struct{ Amount string } }
	chain.GRPC(node, "cosmos.bank.v1beta1.Query/Balance", fmt.Sprintf(`{"address": %q, "denom": "stake"}`, payee), &balance)
	require.Equal(t, funds, balance.Balance.Amount)
	var found struct {
		Response struct{ Height string } `json:"tx_response"`
	}
	chain.GRPC(node, "cosmos.tx.v1beta1.Service/GetTx", fmt.Sprintf(`{"hash": "%s"}`, sent.Hash), &found)
	require.Equal(t, height, found.Response.Height)
	var set struct{ Validators []struct{} }
	chain.GRPC(node, "cosmos.base.tendermint.v1beta1.Service/GetLatestValidatorSet", "{}", &set)
	require.Len(t, set.Validators, 3)

	balancePath := "/cosmos/bank/v1beta1/balances/" + payee
	for path, want := range map[string]string{
		balancePath: funds,
		"/cosmos/tx/v1beta1/txs/" + sent.Hash.String():       payee,
		"/cosmos/tx/v1beta1/txs?query=tx.height%3D" + height: sent.Hash.String(),
		"/cosmos/base/tendermint/v1beta1/blocks/" + height:   string(blockHash),
		"/cosmos/base/tendermint/v1beta1/node_info":          "linsbft",
	} {
		require.Contains(t, chain.REST(node, path), want, path)
	}
	metrics := chain.REST(node, "/metrics?format=prometheus")
	require.Contains(t, metrics, "tx_successful", "the SDK's telemetry")
	require.Contains(t, metrics, "cometbft_consensus_height", "the engine's metrics")

	// A node that has never run takes the state from a snapshot that the others made.
	joiner := chain.AddFullNode()
	chain.WaitHeight(sent.Height + singleSnapshotInterval + 3)
	syncFrom(joiner, sent.Height, chain.Nodes[0], chain.Nodes[1])
	joiner.Start()
	require.Zero(t, syncWait(t, joiner)%singleSnapshotInterval)
	require.Contains(t, chain.REST(joiner, balancePath), funds)
	chain.CheckSameBlocks()

	chain.Stop()
	node.Launch("--grpc-only")
	require.Contains(t, chain.REST(node, "/metrics?format=prometheus"), "server_info")
	_, err = node.RPC().Status(t.Context())
	require.Error(t, err, "no engine runs")
}

func TestSingleBinarySwapsBothWaysAtAHaltHeight(t *testing.T) {
	chain := newSingleChain(t, testnet.SDKOnCometBFT)
	payer, payee := chain.Nodes[0], chain.Account(chain.Nodes[1]).Address
	const first = 4
	chain.Launch("--halt-height", strconv.Itoa(first))
	for _, node := range chain.Nodes {
		node.Process().WaitLog("halt per configuration")
	}
	chain.Kill()

	chain.SetEngine(testnet.SDKOnLinSBFT)
	chain.Start()
	chain.WaitHeight(first + 2)
	before := chain.Balance(payer, payee)
	chain.Send(payer, payee, 7)
	chain.Nodes[0].WaitThresholdKey()

	// With one node stopped the chain stands still, at most a block or two further on.
	chain.Nodes[2].Stop()
	second := payer.Height() + 6
	chain.Stop()
	chain.Launch("--halt-height", strconv.FormatInt(second, 10))
	for _, node := range chain.Nodes {
		require.Zero(t, node.Process().Wait())
		key, err := home.LoadValidator(node.Config())
		require.NoError(t, err)
		require.Equal(t, second-1, key.LastSignState.Height)
	}

	chain.SetEngine(testnet.SDKOnCometBFT)
	chain.Start()
	chain.WaitHeight(second + 1)
	chain.Send(payer, payee, 35)
	require.Equal(t, before+42, chain.Balance(payer, payee))
	chain.CheckSameBlocks()
}

func TestSingleBinaryRepairs(t *testing.T) {
	chain := newSingleChain(t, testnet.SDKOnLinSBFT)
	node, binary := chain.Nodes[0], testnet.SDKOnLinSBFT.Binary(t)
	const last = 6
	chain.Launch("--linsbft.halt-height", strconv.Itoa(last))
	// Every node removes the same blocks, so they can come only from what a rollback puts aside.
	for _, node := range chain.Nodes {
		require.Zero(t, node.Process().Wait())
		require.Contains(t, chain.CLI(node, "rollback", "--hard"), fmt.Sprintf("height %d ", last-1))
		require.Contains(t, chain.CLI(node, "rollback", "--hard"), fmt.Sprintf("height %d ", last-2))
	}
	chain.Start()
	chain.WaitHeight(last + 2)

	for _, command := range []string{"rollback", "comet reset-state", "comet unsafe-reset-all"} {
		_, err := testnet.TryRun(t, append([]string{binary, "--home", node.Home}, strings.Fields(command)...)...)
		require.ErrorContains(t, err, "stop", command)
	}

	// The voting state outlasts reset-state, so the validator needs no flag to vote again.
	node.Stop()
	chain.CLI(node, "comet", "reset-state")
	require.NotZero(t, node.Launch().Wait())
	require.Contains(t, node.Process().Log(), "the application is ahead of the node")
	for _, name := range []string{"application.db", "snapshots"} {
		require.NoError(t, os.RemoveAll(filepath.Join(node.Config().DBDir(), name)))
	}
	node.Start()
	chain.WaitBlocks(3)

	node.Stop()
	chain.CLI(node, "comet", "unsafe-reset-all")
	node.Start()
	node.Process().WaitLog("Not voting")
	node.Restart("--resume-voting")
	chain.WaitBlocks(3)
	chain.CheckSameBlocks()
}

func TestSingleBinaryBootstrapsState(t *testing.T) {
	chain := testnet.NewSDK(t, testnet.SDKSpec{Spec: testnet.Spec{Validators: 1, FullNodes: 1}, OneProcess: true})
	source, node := chain.Nodes[0], chain.Nodes[1]
	const last = 5
	source.Start()
	require.Zero(t, node.Launch("--linsbft.halt-height", strconv.Itoa(last)).Wait())
	source.WaitHeight(last + 3)

	chain.CLI(node, "comet", "reset-state")
	syncFrom(node, last-1, source, source)
	chain.CLI(node, "comet", "bootstrap-state")
	node.Start()
	require.EqualValues(t, last, syncWait(t, node))
	chain.WaitBlocks(3)
	chain.CheckSameBlocks()
}

// editAppConfig changes settings of app.toml that have no flag.
func editAppConfig(t *testing.T, node *testnet.Node, pattern, replacement string) {
	path := filepath.Join(node.Home, "config", "app.toml")
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	edited := regexp.MustCompile(pattern).ReplaceAll(text, []byte(replacement))
	require.NotEqual(t, text, edited, pattern)
	require.NoError(t, os.WriteFile(path, edited, 0o600))
}
