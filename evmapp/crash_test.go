package evmapp

import (
	"bufio"
	"fmt"
	"math/big"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"
)

const (
	victimHomeVariable = "EVMAPP_TEST_VICTIM_HOME"
	crashHeights       = 60
)

// crashTxs returns the transactions of a height. Every third height has none.
func crashTxs(height int64) []*types.Transaction {
	if height%3 == 0 {
		return nil
	}
	nonce := uint64(height - 1 - height/3)
	return []*types.Transaction{pay(dev[0], nonce), pay(dev[1], nonce)}
}

// resume does an engine's handshake.
func (n *testNode) resume() *testNode {
	n.t.Helper()
	if n.height = n.info().LastBlockHeight; n.height == 0 {
		n.init(testGenesis())
	}
	n.now = genesisTime.Add(time.Duration(n.height) * time.Millisecond)
	return n
}

// runVictim executes heights, and reports each until it is killed.
func runVictim(t *testing.T, home string) {
	t.Helper()
	config := testConfig(home)
	config.SnapshotInterval = 4
	fmt.Println(0)
	for n := openNode(t, config).resume(); n.height < crashHeights; {
		n.block(crashTxs(n.height + 1)...)
		fmt.Println(n.height)
	}
}

// killVictim kills a victim soon after some of its reports, and returns the last height that it reported.
func killVictim(t *testing.T, home string, reports int) (height int64) {
	t.Helper()
	victim := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	victim.Env = append(os.Environ(), victimHomeVariable+"="+home)
	victim.Stderr = os.Stderr
	output, err := victim.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, victim.Start())
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if _, err := fmt.Sscan(lines.Text(), &height); err != nil {
			require.NotContains(t, lines.Text(), "FAIL")
		}
		if reports--; reports == 0 {
			time.AfterFunc(rand.N(10*time.Millisecond), func() { _ = victim.Process.Kill() })
		}
	}
	_ = victim.Wait()
	return height
}

func TestKillAtAnyMomentLosesNoReceipt(t *testing.T) {
	if home := os.Getenv(victimHomeVariable); home != "" {
		runVictim(t, home)
		return
	}
	t.Parallel()
	reference, appHashes := newNode(t), map[int64][]byte{}
	for height := int64(1); height <= crashHeights; height++ {
		appHashes[height] = reference.block(crashTxs(height)...).AppHash
	}

	home := t.TempDir()
	for _, reports := range []int{1, 2, 3, 4, 5, 6} { // the first dies around genesis
		reported := killVictim(t, home, reports)
		n := openNode(t, testConfig(home))
		info := n.info()
		require.Equal(t, appHashes[info.LastBlockHeight], info.LastBlockAppHash)
		for height := int64(1); height <= max(reported, info.LastBlockHeight); height++ {
			for _, tx := range crashTxs(height) {
				require.Equal(t, reference.receipt(tx), n.receipt(tx))
			}
		}
		require.NoError(t, n.Close())
	}
	n := openNode(t, testConfig(home)).resume()
	for n.height < crashHeights {
		n.block(crashTxs(n.height + 1)...)
	}
	require.Equal(t, appHashes[crashHeights], n.info().LastBlockAppHash)
}

func TestUncommittedHeightIsInvisibleAndRepeats(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.block(pay(dev[0], 0))
	tx := pay(dev[0], 1)
	req := n.request(tx)
	first, err := n.FinalizeBlock(ctx, req)
	require.NoError(t, err)
	again, err := n.FinalizeBlock(ctx, req) // the engine restarted
	require.NoError(t, err)
	require.Equal(t, first, again)
	_, err = n.client.TransactionReceipt(ctx, tx.Hash())
	require.ErrorIs(t, err, ethereum.NotFound)

	require.NoError(t, n.Close())
	_, err = n.Commit(ctx, &abci.RequestCommit{})
	require.ErrorIs(t, err, errClosed)
	n = openNode(t, n.config)
	require.EqualValues(t, 1, n.info().LastBlockHeight)
	require.Equal(t, first, n.decide(req))
	requireAmount(t, big.NewInt(2), n.balance(stranger))
}

// A commit indexes its transactions after its fsync, so a crash can lose that index.
func TestRestartIndexesTheHeadBlock(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	tx := pay(dev[0], 0)
	n.block(tx)
	want := n.receipt(tx)
	rawdb.DeleteTxLookupEntry(n.node.chain.ChainDb(), tx.Hash())
	require.NoError(t, n.Close())
	require.Equal(t, want, openNode(t, n.config).receipt(tx))
}
