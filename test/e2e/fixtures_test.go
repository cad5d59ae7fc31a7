//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cometbft/cometbft/libs/bytes"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/ethereum/go-ethereum/common"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/test/testnet"
)

// Each release's formats get a folder of stored homes. They are never rewritten:
// a later build that cannot continue one has broken its users' data.
var addFixtures = flag.String("add-fixtures", "", "write this build's homes into a new folder of testdata/homes")

// fixture is what a stored home is known to hold.
type fixture struct {
	Height    int64
	BlockHash bytes.HexBytes
	// Tx is the hash of a transaction: CometBFT's, or Ethereum's in an EVM home.
	Tx bytes.HexBytes
}

// storedHome is a lone validator on a home outside the harness.
type storedHome struct {
	t          *testing.T
	dir        string
	evm        bool
	rpc        *rpchttp.HTTP
	rpcAddress string
	evmAddress string
	process    *testnet.Process
}

func startStoredHome(t *testing.T, dir string, evm bool) *storedHome {
	port := testnet.ReservePorts(t, 3)
	h := &storedHome{t: t, dir: dir, evm: evm, rpcAddress: fmt.Sprint("tcp://127.0.0.1:", port), evmAddress: fmt.Sprint("127.0.0.1:", port+1)}
	command := []string{testnet.LinSBFT.Binary(t), "start", "--home", dir, "--rpc.laddr", h.rpcAddress, "--p2p.laddr", fmt.Sprint("tcp://127.0.0.1:", port+2)}
	if evm {
		command = append(command, "--evm.rpc-address", h.evmAddress)
	} else {
		command = append(command, "--proxy_app", "persistent_kvstore")
	}
	h.process = testnet.StartProcess(t, filepath.Join(t.TempDir(), "log"), command...)
	h.process.WaitLog("Committed block")
	var err error
	h.rpc, err = rpchttp.New(h.rpcAddress, "/websocket")
	require.NoError(t, err)
	return h
}

func (h *storedHome) commit(nonce uint64) []byte {
	if !h.evm {
		res, err := h.rpc.BroadcastTxCommit(h.t.Context(), fmt.Appendf(nil, "key%d=value", nonce))
		require.NoError(h.t, err)
		return res.Hash
	}
	client, tx := evmDial(h.t, "http://"+h.evmAddress), evmPay(evmapp.DevAccounts()[1], nonce, common.Address{0xF1})
	require.NoError(h.t, client.SendTransaction(h.t.Context(), tx))
	return evmWaitReceipt(h.t, client, tx.Hash()).TxHash.Bytes()
}

func (h *storedHome) waitHeight(height int64) {
	testnet.Eventually(h.t, fmt.Sprint("height ", height), func(ctx context.Context) error {
		_, err := h.rpc.Block(ctx, &height)
		return err
	})
}

func (h *storedHome) blockHash(height int64) bytes.HexBytes {
	res, err := h.rpc.Block(h.t.Context(), &height)
	require.NoError(h.t, err)
	return res.BlockID.Hash
}

func TestStoredHomesContinue(t *testing.T) {
	if *addFixtures != "" {
		writeFixtures(t, filepath.Join("testdata", "homes", *addFixtures))
	}
	archives, err := filepath.Glob("testdata/homes/*/*.tar.gz")
	require.NoError(t, err)
	require.GreaterOrEqual(t, len(archives), 3)
	for _, archive := range archives {
		t.Run(archive, func(t *testing.T) {
			dir := t.TempDir()
			testnet.Run(t, "tar", "-xzf", archive, "-C", dir)
			var want fixture
			text, err := os.ReadFile(filepath.Join(dir, "fixture.json"))
			require.NoError(t, err)
			require.NoError(t, json.Unmarshal(text, &want))

			h := startStoredHome(t, dir, filepath.Base(archive) == "evm.tar.gz")
			require.Equal(t, want.BlockHash, h.blockHash(want.Height))
			if h.evm {
				evmWaitReceipt(t, evmDial(t, "http://"+h.evmAddress), common.BytesToHash(want.Tx))
			} else {
				_, err := h.rpc.Tx(t.Context(), want.Tx, false)
				require.NoError(t, err)
				answer, err := h.rpc.ABCIQuery(t.Context(), "", []byte("key0"))
				require.NoError(t, err)
				require.Equal(t, "value", string(answer.Response.Value))
			}
			h.commit(1)
			// The stored proofs still verify from genesis, across the stored hand-over.
			printed := testnet.Run(t, testnet.LinSBFT.Binary(t), "verify", fmt.Sprint(want.Height), "--home", dir, "--rpc", h.rpcAddress)
			require.Contains(t, printed, want.BlockHash.String())
			require.NotContains(t, h.process.Log(), "Not voting")
		})
	}
}

func writeFixtures(t *testing.T, folder string) {
	require.NoError(t, os.MkdirAll(filepath.Dir(folder), 0o755))
	require.NoError(t, os.Mkdir(folder, 0o755))
	for name, flags := range map[string][]string{
		"pipelined": {"--mode=pipelined"}, "compatible": {"--mode=compatible"}, "evm": {"--mode=pipelined", "--app=evm"},
	} {
		parent := t.TempDir()
		testnet.Run(t, append([]string{testnet.LinSBFT.Binary(t), "testnet", "--v=1", "--epoch-length=4", "--o", parent}, flags...)...)
		h := startStoredHome(t, filepath.Join(parent, "node0"), name == "evm")
		known := fixture{Tx: h.commit(0), Height: 6}
		h.waitHeight(known.Height + 1)
		known.BlockHash = h.blockHash(known.Height)
		require.Equal(t, 0, h.process.Stop())
		text, err := json.Marshal(known)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(h.dir, "fixture.json"), text, 0o600))
		testnet.Run(t, "tar", "-czf", filepath.Join(folder, name+".tar.gz"), "--exclude=LOG*", "--owner=0", "--group=0", "-C", h.dir, ".")
	}
}
