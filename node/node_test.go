package node_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/rpc/core"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node"
)

// cluster is four validators in one process, which lets the race detector see all of the node.
type cluster struct {
	t       *testing.T
	confs   []*cfg.Config
	clients []node.Client
	stops   []func()
	options []node.Option
}

func newCluster(t *testing.T, mode home.Mode) *cluster {
	c := layCluster(t, home.DefaultParams(mode), 1, 1, 1, 1)
	c.start(0, 1, 2, 3)
	return c
}

// layCluster writes the homes of a static chain with short epochs.
func layCluster(t *testing.T, params home.Params, powers ...int64) *cluster {
	c := &cluster{t: t, clients: make([]node.Client, 4), stops: make([]func(), 4)}
	var validators []types.GenesisValidator
	var peers []string
	for i := range 4 {
		conf, err := node.Init(t.TempDir(), node.Mode(params.Mode))
		require.NoError(t, err)
		key, err := home.LoadValidator(conf)
		require.NoError(t, err)
		nodeKey, err := home.LoadNodeKey(conf)
		require.NoError(t, err)
		// Outgoing connections use 127.0.0.1, so on Linux none can take this port meanwhile.
		listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.%d:0", 2+i))
		if err != nil {
			listener, err = net.Listen("tcp", "127.0.0.1:0")
		}
		require.NoError(t, err)
		require.NoError(t, listener.Close())
		conf.RPC.ListenAddress, conf.P2P.ListenAddress = "", "tcp://"+listener.Addr().String()
		conf.RPC.TimeoutBroadcastTxCommit = 2 * time.Minute
		conf.P2P.AllowDuplicateIP, conf.P2P.AddrBookStrict = true, false
		conf.Consensus.TimeoutCommit, conf.Consensus.TimeoutPropose = 20*time.Millisecond, time.Second
		conf.P2P.PersistentPeers = strings.Join(peers, ",")
		peers = append(peers, fmt.Sprintf("%s@%s", nodeKey.ID(), listener.Addr()))
		c.confs, validators = append(c.confs, conf), append(validators, types.GenesisValidator{PubKey: key.Key.PubKey, Power: powers[i]})
	}
	params.FaultModel, params.EpochLength = home.FaultsStatic, 12
	genesis := home.NewGenesis("cluster", validators, params)
	for _, conf := range c.confs {
		require.NoError(t, genesis.Save(conf.GenesisFile()))
	}
	return c
}

func (c *cluster) start(nodes ...int) {
	for _, i := range nodes {
		c.startOne(i)
	}
}

func (c *cluster) startOne(i int) {
	ctx, cancel := context.WithCancel(context.Background())
	started, ended := make(chan node.Client, 1), make(chan error, 1)
	go func() {
		ended <- node.Run(ctx, c.confs[i], slices.Concat(c.options, []node.Option{
			node.WithApplication(kvstore.NewInMemoryApplication()), node.WithStarted(func(client node.Client) { started <- client }),
		})...)
	}()
	select {
	case c.clients[i] = <-started:
	case err := <-ended:
		c.t.Fatal(err)
	}
	c.stops[i] = sync.OnceFunc(func() {
		cancel()
		assert.NoError(c.t, <-ended)
	})
	c.t.Cleanup(c.stops[i])
}

// commit waits for a node that is catching up, since it refuses transactions.
func (c *cluster) commit(through int, key string) int64 { return c.commitTx(through, []byte(key+"=1")) }

func (c *cluster) commitTx(through int, tx []byte) int64 {
	var res *coretypes.ResultBroadcastTxCommit
	var err error
	require.Eventually(c.t, func() bool {
		res, err = c.clients[through].BroadcastTxCommit(c.t.Context(), tx)
		return !errors.Is(err, core.ErrEndpointClosedCatchingUp)
	}, 2*time.Minute, 20*time.Millisecond)
	require.NoError(c.t, err)
	require.Zero(c.t, res.CheckTx.Code)
	return res.Height
}

func (c *cluster) awaitKey(at int, key string) {
	require.Eventually(c.t, func() bool {
		res, err := c.clients[at].ABCIQuery(c.t.Context(), "", []byte(key))
		return err == nil && string(res.Response.Value) == "1"
	}, 2*time.Minute, 20*time.Millisecond)
}

func TestEmbeddedValidatorsCrossEpochsAndRestart(t *testing.T) {
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			c := newCluster(t, mode)
			for i, height := 0, int64(0); height < 26; i++ {
				height = c.commit(i%4, fmt.Sprint("before", i))
			}
			c.stops[3]()
			c.commit(0, "away")
			c.start(3)
			c.awaitKey(3, "away")
			c.stops[0]()
			c.commit(1, "needs-node-3")
			c.awaitKey(3, "before0")
		})
	}
}

func loneValidator(t *testing.T, mode node.Mode) *cfg.Config {
	conf, err := node.Init(t.TempDir(), mode)
	require.NoError(t, err)
	conf.RPC.ListenAddress, conf.P2P.ListenAddress, conf.Consensus.TimeoutCommit = "", "tcp://127.0.0.1:0", 0
	return conf
}

// runTo runs a node with an empty application, and requires it to stop at the height.
func runTo(t *testing.T, conf *cfg.Config, halt int64) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	app := kvstore.NewInMemoryApplication()
	require.NoError(t, node.Run(ctx, conf, node.WithApplication(app), node.WithHaltHeight(halt)))
	info, err := app.Info(t.Context(), nil)
	require.NoError(t, err)
	require.Equal(t, halt, info.LastBlockHeight)
}

func TestRunStopsAtTheHaltHeight(t *testing.T) {
	conf := loneValidator(t, node.Pipelined)
	runTo(t, conf, 5)
	runTo(t, conf, 9)
}

func TestRollbackNeedsNoPeer(t *testing.T) {
	for _, mode := range []node.Mode{node.Pipelined, node.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			conf := loneValidator(t, mode)
			runTo(t, conf, 6)
			reached, _, err := node.Rollback(conf, 2, true)
			require.NoError(t, err)
			require.EqualValues(t, 2, reached)
			runTo(t, conf, 9)
		})
	}
}
