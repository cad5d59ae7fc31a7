//go:build e2e

package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// devnet is the command under test, on ports of its own.
type devnet struct {
	*testnet.Process
	t          *testing.T
	validators int
	basePort   int
}

func newDevnet(t *testing.T, validators int) *devnet {
	t.Helper()
	return &devnet{t: t, validators: validators, basePort: testnet.ReservePorts(t, 10*validators) + 1}
}

func (d *devnet) start(flags ...string) {
	d.t.Helper()
	d.Process = testnet.StartProcess(d.t, filepath.Join(d.t.TempDir(), "devnet.log"), append([]string{
		testnet.LinSBFT.Binary(d.t), "devnet", "--validators", strconv.Itoa(d.validators), "--base-port", strconv.Itoa(d.basePort),
	}, flags...)...)
}

func (d *devnet) address(node int) string {
	return fmt.Sprintf("127.0.0.1:%d", d.basePort+10*node)
}

func (d *devnet) client(node int) *rpchttp.HTTP {
	client, err := rpchttp.New("http://"+d.address(node), "/websocket")
	require.NoError(d.t, err)
	return client
}

func (d *devnet) printed(pattern string) string {
	d.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(d.Log())
	require.NotNil(d.t, match, "no %s in:\n%s", pattern, d.Log())
	return match[1]
}

func (d *devnet) waitUntilUp() {
	d.t.Helper()
	d.WaitLog(fmt.Sprintf("txs 0 | %d/%[1]d nodes up", d.validators))
}

func (d *devnet) put(node int, tx string) {
	d.t.Helper()
	result, err := d.client(node).BroadcastTxCommit(d.t.Context(), []byte(tx))
	require.NoError(d.t, err)
	require.Positive(d.t, result.Height)
}

func (d *devnet) waitForValue(node int, key, want string) {
	d.t.Helper()
	testnet.Eventually(d.t, key, func(ctx context.Context) error {
		result, err := d.client(node).ABCIQuery(ctx, "", []byte(key))
		if err == nil && string(result.Response.Value) != want {
			return fmt.Errorf("the value is %q", result.Response.Value)
		}
		return err
	})
}

// checkAllStopped finds any node that still holds its port.
func (d *devnet) checkAllStopped(context.Context) error {
	for node := range d.validators {
		listener, err := net.Listen("tcp", d.address(node))
		if err != nil {
			return err
		}
		require.NoError(d.t, listener.Close())
	}
	return nil
}

func TestDevnetCommitsAndCleansUp(t *testing.T) {
	d := newDevnet(t, 5)
	d.start()
	d.waitUntilUp()
	d.WaitLog("threshold certificates")
	require.Equal(t, d.address(0), d.printed(`curl 'http://(.*)/broadcast_tx_commit`))
	d.put(0, "name=satoshi")
	d.waitForValue(4, "name", "satoshi")
	d.WaitLog("txs 1 |")

	dir := d.printed(`Homes and logs are in (.*), and`)
	require.DirExists(t, dir)
	d.Signal(syscall.SIGINT)
	require.Zero(t, d.Wait())
	require.NoError(t, d.checkAllStopped(t.Context()))
	require.NoDirExists(t, dir)
}

func TestDevnetContinuesInItsDirectory(t *testing.T) {
	dir := t.TempDir()
	d := newDevnet(t, 5)
	d.start("--dir", dir)
	d.waitUntilUp()
	d.put(0, "first=run")
	d.Kill()
	testnet.Eventually(t, "the orphans to stop", d.checkAllStopped)
	for node := range d.validators { // a node lets go of its home last
		lock := flock.New(filepath.Join(dir, fmt.Sprint("node", node), "data", "linsbft.lock"))
		require.NoError(t, lock.Lock())
		require.NoError(t, lock.Close())
	}

	d.start("--dir", dir, "--mode", "compatible")
	require.Equal(t, 1, d.Wait())
	require.Contains(t, d.Log(), "--mode compatible was not applied")

	require.NoError(t, os.WriteFile(filepath.Join(dir, "node2", "config", "node_key.json"), []byte("{}"), 0o600))
	d.start("--dir", dir)
	d.WaitLog("node2 stopped (exit status 1)")
	d.WaitLog("node_key.json: priv_key: the key is missing")
	d.WaitLog("4/5 nodes up")
	d.waitForValue(1, "first", "run")
	_, err := d.client(1).BroadcastTxSync(t.Context(), []byte("second=run"))
	require.NoError(t, err)
	d.waitForValue(3, "second", "run")
	require.Zero(t, d.Stop())
	require.NoError(t, d.checkAllStopped(t.Context()))
}

func TestDevnetCountsUnevenPowers(t *testing.T) {
	dir := t.TempDir()
	d := newDevnet(t, 3)
	d.start("--dir", dir, "--powers", "80,15,5")
	d.waitUntilUp()
	require.Equal(t, d.address(1), d.printed(`node1 +http://(.*)  power 15`))
	require.Zero(t, d.Stop())

	require.NoError(t, os.WriteFile(filepath.Join(dir, "node0", "config", "node_key.json"), []byte("{}"), 0o600))
	d.start("--dir", dir)
	d.WaitLog("2/3 nodes up, with 20 of the 76 votes needed")
	require.Zero(t, d.Stop())
}

func TestDevnetNamesATakenPort(t *testing.T) {
	d := newDevnet(t, 2)
	listener, err := net.Listen("tcp", d.address(1))
	require.NoError(t, err)
	defer listener.Close()

	d.start()
	require.Equal(t, 1, d.Wait())
	require.Equal(t, d.address(1), d.printed(`node1 needs the port (.*), which is taken`))
}

func TestDevnetNamesATakenEthereumPort(t *testing.T) {
	d := newDevnet(t, 2)
	taken := fmt.Sprintf("127.0.0.1:%d", d.basePort+11)
	listener, err := net.Listen("tcp", taken)
	require.NoError(t, err)
	defer listener.Close()

	d.start("--app", "evm", "--evm.port", strconv.Itoa(d.basePort+1))
	require.Equal(t, 1, d.Wait())
	require.Equal(t, taken, d.printed(`node1 needs the port (.*), which is taken: .* --evm.port`))
}
