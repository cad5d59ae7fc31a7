//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// certificatesSeen returns how many certificates a node has seen, by form.
func certificatesSeen(t *testing.T, node *testnet.Node) map[string]int {
	t.Helper()
	metrics, err := scrape(t.Context(), node.SpareAddress(0))
	require.NoError(t, err)
	counts := map[string]int{}
	for _, match := range regexp.MustCompile(`(?m)^cometbft_linsbft_certificates_total{[^}]*"(threshold|listed)"[^}]*} (\d+)$`).FindAllStringSubmatch(metrics, -1) {
		counts[match[1]], err = strconv.Atoi(match[2])
		require.NoError(t, err)
	}
	return counts
}

func TestSDKDelegationsKeepTheThresholdKey(t *testing.T) {
	if !*long {
		t.Skip("runs 32 processes for minutes: pass -long")
	}
	// An epoch whose key no longer held would close after 100 blocks.
	const validators, blocks, spare = 16, 110, 40
	spec := testnet.SDKSpec{Spec: testnet.Spec{Configure: func(conf *cfg.Config) {
		conf.Instrumentation.Prometheus = true
		conf.Consensus.TimeoutPropose = cfg.DefaultConsensusConfig().TimeoutPropose // 32 processes share the machine
		conf.Consensus.TimeoutCommit = 200 * time.Millisecond
	}}}
	for rank := range int64(validators) {
		spec.Powers = append(spec.Powers, 5000/(rank+1))
	}
	chain := testnet.NewSDK(t, spec)
	chain.SetGenesis("consensus.params.block.max_gas", fmt.Sprint(testnet.SDKTxGas)) // so each block takes one from the queue
	chain.SetGenesis("app_state.slashing.params.signed_blocks_window", "10000")      // jailing would change the members
	chain.Start()
	node := chain.Nodes[0]
	chain.WaitThresholdKey()
	keyed := node.WaitThresholdKey()

	queue := chain.QueueDelegations(node, blocks+spare, testnet.SDKPowerUnit)
	var first int64
	node.Eventually("the first delegation", func(ctx context.Context) error {
		found, err := node.RPC().Tx(ctx, queue[0].Hash(), false)
		if err == nil {
			first = found.Height
		}
		return err
	})
	from := node.WaitHeight(first + 2) // powers change two heights on
	before := certificatesSeen(t, node)
	for height := from; height < from+blocks; height++ {
		node.WaitHeight(height + 1)
		header := node.Block(height).Header
		require.NotEqual(t, header.ValidatorsHash, header.NextValidatorsHash, "no power changes after height %d", height)
	}
	after := certificatesSeen(t, node)

	threshold, listed := after["threshold"]-before["threshold"], after["listed"]-before["listed"]
	t.Logf("over %d blocks that each change a power: %d threshold and %d listed certificates", blocks, threshold, listed)
	require.GreaterOrEqual(t, threshold+listed, blocks)
	require.GreaterOrEqual(t, 100*threshold, 95*(threshold+listed))
	last := node.WaitThresholdKey()
	require.EqualValues(t, 1, last.Epoch, "a second epoch is a second DKG")
	require.Equal(t, keyed.GroupKey, last.GroupKey)
	_, err := verifyOn(t, node, "--trust-height", "2", "--trust-hash", node.Block(2).Hash().String())
	require.NoError(t, err)
	chain.CheckSameBlocks()
}
