//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/linsbft/linsbft/test/testnet"
)

const inNamespace = "LINSBFT_TEST_IN_NAMESPACE"

// The kernel counts the bytes, with their TCP and IP headers, on the loopback of a
// network namespace that holds only this test. The test's own RPC calls count too.
func TestAnEmptyBlockCostsUnder4KBPerValidator(t *testing.T) {
	if os.Getenv(inNamespace) == "" {
		rerunInNamespace(t)
		return
	}
	raiseLoopback(t)
	for _, validators := range []int{5, 16} {
		t.Run(fmt.Sprint(validators), func(t *testing.T) {
			network := testnet.New(t, testnet.Spec{
				Validators: validators, Params: pipelined,
				Configure: func(c *cfg.Config) { c.Consensus = cfg.DefaultConsensusConfig(); c.Consensus.TimeoutCommit = 0 },
			})
			network.Start()
			network.WaitThresholdKey()

			client, err := rpchttp.New(network.Nodes[0].RPCURL(), "/websocket")
			require.NoError(t, err)
			require.NoError(t, client.Start())
			defer client.Stop() //nolint:errcheck // the test is over
			const blocks = 100
			events, err := client.Subscribe(t.Context(), "", types.EventQueryNewBlockEvents.String(), 2*blocks)
			require.NoError(t, err)
			next := func() int64 { return (<-events).Data.(types.EventDataNewBlockEvents).Height }
			first, before := next(), loopbackBytes(t)
			last := first
			for last < first+blocks {
				last = next()
			}
			cost := (loopbackBytes(t) - before) / (last - first) / int64(validators)
			t.Logf("n=%d: %d bytes per validator per empty block", validators, cost)
			require.Less(t, cost, int64(4000))
			require.Greater(t, cost, int64(200), "each validator sends at least a vote")
		})
	}
}

func rerunInNamespace(t *testing.T) {
	testnet.LinSBFT.Binary(t) // the namespace has no network to fetch modules over
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.timeout=5m", "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), inNamespace+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		child.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	}
	out, err := child.CombinedOutput()
	if child.ProcessState == nil {
		t.Skipf("this user cannot make a network namespace: %v", err)
	}
	t.Log(string(out))
	require.NoError(t, err)
}

func raiseLoopback(t *testing.T) {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	require.NoError(t, err)
	defer unix.Close(socket) //nolint:errcheck // nothing was written
	request, err := unix.NewIfreq("lo")
	require.NoError(t, err)
	request.SetUint16(unix.IFF_UP)
	require.NoError(t, unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request))
}

func loopbackBytes(t *testing.T) int64 {
	table, err := os.ReadFile("/proc/self/net/dev")
	require.NoError(t, err)
	_, row, found := strings.Cut(string(table), "lo:")
	require.True(t, found)
	received, err := strconv.ParseInt(strings.Fields(row)[0], 10, 64)
	require.NoError(t, err)
	return received
}
