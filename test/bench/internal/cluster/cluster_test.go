package cluster

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

func TestProcParsing(t *testing.T) {
	require.Equal(t, 3.5, processCPU("42 (odd) name) S 1 42 42 0 -1 4194560 900 0 0 0 250 100 77 88 20 0\n"))
	require.Equal(t, 1.67, machineCPU("cpu  100 1 50 9000 300 2 10 4 0 0\ncpu0 1 1 1 1 1 1 1 1\n"))
	require.Equal(t, 102.4, statusMB("VmHWM:\t  200000 kB\nVmRSS:\t  100000 kB\n", "VmRSS:"))
	require.Zero(t, processCPU("")+machineCPU("")+statusMB("", "VmRSS:"))
}

func TestEnvironmentHoldsOnlyOurOverrides(t *testing.T) {
	require.Equal(t, []string{"GOGC=50", "CMT_CONSENSUS_TIMEOUT_COMMIT=1s"},
		environment([]string{"CMTHOME=/x", "GOGC=50", "CMT_MONIKER=m"}, []string{"consensus.timeout_commit=1s"}))
}

// fakeNode serves a chain with these block hashes.
func fakeNode(t *testing.T, hashes ...string) *Node {
	dir, err := os.MkdirTemp("", "bench")
	require.NoError(t, err)
	listener, err := net.Listen("unix", filepath.Join(dir, "rpc"))
	require.NoError(t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			Params struct {
				Height int `json:"minHeight,string"`
			}
		}
		if err := json.NewDecoder(r.Body).Decode(&request); err != nil || request.Params.Height == 0 {
			fmt.Fprintf(w, `{"result":{"sync_info":{"latest_block_height":"%d"}}}`, len(hashes))
			return
		}
		fmt.Fprintf(w, `{"result":{"block_metas":[{"block_id":{"hash":%q}}]}}`, hashes[request.Params.Height-1])
	})}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		require.NoError(t, server.Close())
		require.NoError(t, os.RemoveAll(dir))
	})
	return &Node{RPC: rpc.New(listener.Addr().String()), name: "other", engine: new(process)}
}

func TestAgree(t *testing.T) {
	c := &Cluster{Nodes: []*Node{fakeNode(t, "A", "B", "C"), fakeNode(t, "A", "B", "C", "D"), fakeNode(t, "A")}}
	behind, err := c.Agree(t.Context(), 3, 0)
	require.NoError(t, err)
	require.Equal(t, int64(2), behind)

	c.Nodes = append(c.Nodes, fakeNode(t, "A", "X"))
	_, err = c.Agree(t.Context(), 3, 0)
	require.ErrorContains(t, err, "block 2 is B at node0 and X at other")
}
