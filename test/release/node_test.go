//go:build e2e

package release

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// node runs a home as it is. The usual harness would rewrite its config with this build's code.
type node struct {
	t             *testing.T
	home          string
	rpc, p2p, eth string
	process       *testnet.Process
}

// startNodes runs homes as one network on loopback.
func startNodes(t *testing.T, program string, homes []string, evm bool, flags ...string) []*node {
	nodes, peers := make([]*node, len(homes)), make([]string, len(homes))
	for i, home := range homes {
		port := testnet.ReservePorts(t, 3)
		at := func(offset int) string { return fmt.Sprint("127.0.0.1:", port+offset) }
		nodes[i] = &node{t: t, home: home, rpc: at(0), p2p: at(1), eth: at(2)}
		peers[i] = strings.TrimSpace(testnet.Run(t, program, "show-node-id", "--home", home)) + "@" + nodes[i].p2p
	}
	for _, n := range nodes {
		command := []string{
			"env", "CMT_CONSENSUS_TIMEOUT_COMMIT=100ms", program, "start", "--home", n.home, "--rpc.laddr", "tcp://" + n.rpc,
			"--p2p.laddr", "tcp://" + n.p2p, "--p2p.pex=false", "--p2p.persistent_peers", strings.Join(peers, ","),
		}
		if evm {
			command = append(command, "--evm.rpc-address", n.eth, "--evm.cache=32")
		} else {
			command = append(command, "--proxy_app", "persistent_kvstore")
		}
		n.process = testnet.StartProcess(t, filepath.Join(t.TempDir(), "log"), append(command, flags...)...)
	}
	for _, n := range nodes {
		n.process.WaitLog("Committed block")
	}
	return nodes
}

// object is decoded JSON.
type object = map[string]any

func (n *node) fetch(ctx context.Context, method, url, body string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	return io.ReadAll(response.Body)
}

// try asks a question: a route of the engine, or an Ethereum method, a space and its parameters.
func (n *node) try(ctx context.Context, question string) (any, error) {
	verb, url, body := http.MethodGet, "http://"+n.rpc+question, ""
	if method, params, ethereum := strings.Cut(question, " "); ethereum {
		verb, url, body = http.MethodPost, "http://"+n.eth, fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":%s}`, method, params)
	}
	text, err := n.fetch(ctx, verb, url, body)
	if err != nil {
		return nil, err
	}
	var answer struct{ Result any }
	if json.Unmarshal(text, &answer) != nil || answer.Result == nil {
		return nil, fmt.Errorf("%s: %s", question, text)
	}
	return answer.Result, nil
}

func (n *node) ask(question string) any {
	answer, err := n.try(n.t.Context(), question)
	require.NoError(n.t, err)
	return answer
}

// await asks until there is an answer.
func (n *node) await(question string) (answer any) {
	testnet.Eventually(n.t, question, func(ctx context.Context) (err error) {
		answer, err = n.try(ctx, question)
		if err != nil && !n.process.Running() {
			n.t.Fatalf("the node has ended: %v", err)
		}
		return err
	})
	return answer
}

func (n *node) number(answer any, key string) int64 {
	number, err := strconv.ParseInt(fmt.Sprint(answer.(object)[key]), 0, 64)
	require.NoError(n.t, err)
	return number
}
