//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/cometbft/cometbft/libs/bytes"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

type verifyOutput struct {
	Height      int64
	TxHashes    []bytes.HexBytes `json:"tx_hashes"`
	Executed    bool
	BlockHash   bytes.HexBytes `json:"block_hash"`
	AppHash     bytes.HexBytes `json:"app_hash"`
	Epoch       uint64
	EpochHash   string `json:"epoch_hash"`
	Certificate string
}

func verifyOn(t *testing.T, node *testnet.Node, args ...string) (out verifyOutput, _ error) {
	t.Helper()
	text, err := testnet.TryRun(t, append([]string{testnet.LinSBFT.Binary(t), "verify", "--home", node.Home}, args...)...)
	if err != nil {
		return out, err
	}
	return out, json.Unmarshal([]byte(text), &out)
}

func TestVerifyCommand(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode home.Mode) {
		params := home.Params{Mode: mode, EpochLength: 20, Curve: home.CurveBN254}
		network := testnet.New(t, testnet.Spec{Validators: 4, FullNodes: 1, Params: params})
		network.Start()
		node := network.Nodes[0]
		setPower(node, network.Nodes[4].PubKey(), 1)
		// The block must get its proofs while the new committee has a key.
		var committed testnet.Committed
		var proven verifyOutput
		for try := 0; proven.Certificate != "threshold"; try++ {
			require.Less(t, try, 20, "no block got a threshold certificate")
			node.WaitEpoch("a new committee's key", func(e testnet.Epoch) bool { return len(e.Committee) == 5 && len(e.GroupKey) > 0 })
			committed = node.Commit(fmt.Sprintf("verify=%d", try))
			node.WaitHeight(committed.Height + 10)
			var err error
			proven, err = verifyOn(t, node, fmt.Sprint(committed.Height))
			require.NoError(t, err)
		}
		require.True(t, proven.Executed)
		require.Greater(t, proven.Epoch, uint64(1))
		require.Equal(t, []bytes.HexBytes{committed.Tx.Hash()}, proven.TxHashes)
		require.Equal(t, node.Block(committed.Height).Hash(), proven.BlockHash)
		require.Equal(t, node.Block(committed.Height+1).AppHash, proven.AppHash)

		for _, trust := range [][]string{
			{"--trust-epoch", fmt.Sprint(proven.Epoch), "--trust-hash", proven.EpochHash},
			{"--trust-height", "2", "--trust-hash", node.Block(2).Hash().String(), "--trust-period", "1h"},
		} {
			again, err := verifyOn(t, node, append(trust, "--rpc", node.RPCURL(), "--genesis", network.GenesisFile(), fmt.Sprint(committed.Height))...)
			require.NoError(t, err)
			require.Equal(t, proven.BlockHash, again.BlockHash)
		}
		latest, err := verifyOn(t, node)
		require.NoError(t, err)
		require.Greater(t, latest.Height, committed.Height)
		_, err = verifyOn(t, node, "--trust-height", "3", "--trust-hash", node.Block(2).Hash().String())
		require.ErrorContains(t, err, "the server's header 3 has the hash")
	})
}
