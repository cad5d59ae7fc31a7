//go:build e2e

package adoption

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/cometbft/cometbft/types"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// The offsets of a node's ports.
const (
	p2pPort = iota
	rpcPort
	grpcPort
	signerPort
	appPort
	portCount
)

const snapshotInterval = 20

// node is a home, and the one process that runs on it.
type node struct {
	t         *testing.T
	name      string
	config    *cfg.Config
	firstPort int
	rpc       *rpchttp.HTTP
	// peer is the node's id@host:port.
	peer         string
	operator     cryptotypes.PrivKey
	consensusKey crypto.PubKey

	runs    int
	process *testnet.Process
	// signer is nil for a node that holds its own key.
	signer *signer
}

// newNode has a release write a home. Its settings take effect with saveConfig.
func newNode(t *testing.T, program, chainID, home string) *node {
	t.Helper()
	n := &node{
		t: t, name: filepath.Base(home), config: cfg.DefaultConfig().SetRoot(home),
		firstPort: testnet.ReservePorts(t, portCount), operator: secp256k1.GenPrivKey(),
	}
	n.run(program, "init", n.name, "--chain-id", chainID)
	n.config.Moniker = n.name
	n.config.RPC.ListenAddress = "tcp://" + n.address(rpcPort)
	n.config.P2P.ListenAddress = "tcp://" + n.address(p2pPort)
	n.config.P2P.AddrBookStrict, n.config.P2P.AllowDuplicateIP = false, true
	n.config.P2P.FlushThrottleTimeout = 10 * time.Millisecond
	n.config.Consensus.PeerGossipSleepDuration = 10 * time.Millisecond
	n.config.Consensus.TimeoutCommit = 150 * time.Millisecond

	nodeKey, err := p2p.LoadNodeKey(n.config.NodeKeyFile())
	require.NoError(t, err)
	n.peer = p2p.IDAddressString(nodeKey.ID(), n.address(p2pPort))
	n.consensusKey = privval.LoadFilePVEmptyState(n.config.PrivValidatorKeyFile(), "").Key.PubKey
	n.rpc, err = rpchttp.New(n.config.RPC.ListenAddress, "/websocket")
	require.NoError(t, err)
	return n
}

func (n *node) address(port int) string {
	return fmt.Sprintf("127.0.0.1:%d", n.firstPort+port)
}

// probe returns nil if one of the node's ports takes connections.
func (n *node) probe(ctx context.Context, port int) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", n.address(port))
	if err != nil {
		return err
	}
	return conn.Close()
}

func (n *node) saveConfig() {
	cfg.WriteConfigFile(filepath.Join(n.config.RootDir, cfg.DefaultConfigDir, cfg.DefaultConfigFileName), n.config)
}

// run runs a command of a release on the home.
func (n *node) run(program string, args ...string) string {
	n.t.Helper()
	return testnet.Run(n.t, append([]string{program, "--home", n.config.RootDir}, args...)...)
}

// start gives every release the same flags, as a service manager would.
func (n *node) start(program string) {
	n.t.Helper()
	n.runs++
	log := filepath.Join(n.config.RootDir, fmt.Sprintf("%d-%s.log", n.runs, filepath.Base(program)))
	n.process = testnet.StartProcess(n.t, log, program, "start", "--home", n.config.RootDir, "--log_no_color",
		"--grpc.address", n.address(grpcPort),
		"--state-sync.snapshot-interval", fmt.Sprint(snapshotInterval), "--state-sync.snapshot-keep-recent", "0")
}

// eventually is testnet.Eventually, but fails at once if the node has ended.
func (n *node) eventually(what string, check func(context.Context) error) {
	n.t.Helper()
	testnet.Eventually(n.t, what+" on "+n.name, func(ctx context.Context) error {
		n.t.Helper()
		running := n.process.Running()
		err := check(ctx)
		if err != nil && !running {
			n.t.Fatalf("waiting for %s on %s, which has ended: %v", what, n.name, err)
		}
		return err
	})
}

// waitHeight waits until the node has caught up and executed a height, and returns the latest that it has executed.
func (n *node) waitHeight(height int64) (executed int64) {
	n.t.Helper()
	n.eventually(fmt.Sprintf("height %d", height), func(ctx context.Context) error {
		status, err := n.rpc.Status(ctx)
		if err != nil {
			return err
		}
		app, err := n.rpc.ABCIInfo(ctx)
		if err != nil {
			return err
		}
		if executed = app.Response.LastBlockHeight; executed < height || status.SyncInfo.CatchingUp {
			return fmt.Errorf("the height is %d, and catching_up is %t", executed, status.SyncInfo.CatchingUp)
		}
		return nil
	})
	return executed
}

func (n *node) height() int64 {
	n.t.Helper()
	return n.waitHeight(1)
}

// header waits for the block after a height, which makes that height's commit canonical.
func (n *node) header(height int64) types.SignedHeader {
	n.t.Helper()
	n.waitHeight(height + 1)
	result, err := n.rpc.Commit(n.t.Context(), &height)
	require.NoError(n.t, err)
	return result.SignedHeader
}
