package testnet

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

// The engines of an [SDKSpec] with OneProcess.
const (
	// SDKOnCometBFT is the SDK chain as it comes.
	SDKOnCometBFT Engine = "github.com/linsbft/linsbft/test/sdkchain"
	// SDKOnLinSBFT is the same chain once it has adopted LinSBFT.
	SDKOnLinSBFT Engine = SDKOnCometBFT + "/single"
)

const sdkModule = "test/sdkchain"

// Spare address 0 is for the engine's metrics.
const (
	sdkGRPCSpare = iota + 1
	sdkRESTSpare
)

func (c *SDKChain) useOneProcess(tb testing.TB, spec *SDKSpec) {
	tb.Helper()
	// Engine.Binary looks only in the top module, but takes what has been built.
	c.binary = buildOnce(tb, sdkModule, string(SDKOnLinSBFT))
	spec.Engine = cmp.Or(spec.Engine, SDKOnLinSBFT)
	flags := spec.startFlags()
	// The program takes no notice of proxy_app.
	spec.App = App{BuiltIn: "noop", Flags: func(node *Node) []string {
		return append([]string{
			"--grpc.address", node.SpareAddress(sdkGRPCSpare), "--api.enable", "--api.address", "tcp://" + node.SpareAddress(sdkRESTSpare),
		}, flags...)
	}}
}

// GRPC is like Query, but goes through the gRPC server of a node that runs in one process.
func (c *SDKChain) GRPC(node *Node, method, request string, response any) {
	c.tb.Helper()
	out := c.CLI(node, "query", "service", method, request, "--grpc-addr", node.SpareAddress(sdkGRPCSpare), "--grpc-insecure")
	require.NoError(c.tb, json.Unmarshal([]byte(out), response), out)
}

// REST waits until the REST server of a node that runs in one process answers for a path, and returns the answer.
func (c *SDKChain) REST(node *Node, path string) (answer string) {
	c.tb.Helper()
	node.Eventually("an answer for "+path, func(ctx context.Context) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+node.SpareAddress(sdkRESTSpare)+path, nil)
		if err != nil {
			return err
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if answer = string(body); err == nil && response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s: %s", response.Status, answer)
		}
		return err
	})
	return answer
}
