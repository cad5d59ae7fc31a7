package hostile

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/rpc/jsonrpc/client"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	bls "github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/node"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The nodes before faulty are the honest validators. The late one has no seat, and starts last.
const (
	faulty    = 3
	late      = 4
	nodeCount = 5
)

// setting is what differs between the chains.
type setting struct {
	mode          home.Mode
	epochLength   int64
	maxBlockBytes int
	timeout       time.Duration
}

// cluster is the nodes of one chain, in this process.
type cluster struct {
	setting
	t       *testing.T
	genesis *home.Genesis
	judge   *judge
	members [nodeCount]*member
	rpc     *client.Client
}

type member struct {
	conf    *cfg.Config
	key     crypto.PrivKey
	address string
	app     *app
	client  node.Client
	// reserved holds the node's ports until it starts.
	reserved []net.Listener
	stop     func()
}

func newCluster(t *testing.T, s setting) *cluster {
	c := &cluster{setting: s, t: t, judge: newJudge(s.mode == home.Compatible)}
	var validators []types.GenesisValidator
	for i := range c.members {
		m := c.newMember(i)
		if c.members[i] = m; i != late {
			validators = append(validators, types.GenesisValidator{PubKey: m.key.PubKey(), Power: 1000})
		}
	}
	params := home.DefaultParams(s.mode)
	params.FaultModel, params.EpochLength = home.FaultsStatic, s.epochLength
	c.genesis = home.NewGenesis("hostile", validators, params)
	c.genesis.Doc.ConsensusParams.Block.MaxBytes = int64(s.maxBlockBytes)
	if c.compatible() {
		c.genesis.Doc.ConsensusParams.ABCI.VoteExtensionsEnableHeight = 1
	}
	for _, m := range c.members {
		require.NoError(t, c.genesis.Save(m.conf.GenesisFile()))
	}
	first := c.members[0]
	first.conf.RPC.ListenAddress = "tcp://" + first.reserve(t)
	var err error
	c.rpc, err = client.New(first.conf.RPC.ListenAddress)
	require.NoError(t, err)
	return c
}

func (c *cluster) newMember(i int) *member {
	conf, err := node.Init(c.t.TempDir(), node.Mode(c.mode))
	require.NoError(c.t, err)
	key, err := home.ReadKey(conf.PrivValidatorKeyFile())
	require.NoError(c.t, err)
	nodeKey, err := home.LoadNodeKey(conf)
	require.NoError(c.t, err)
	m := &member{conf: conf, key: key, app: &app{judge: c.judge, node: i}}
	listen := m.reserve(c.t)
	m.address = fmt.Sprintf("%s@%s", nodeKey.ID(), listen)
	confine(conf, listen)
	conf.Consensus.TimeoutCommit, conf.Consensus.TimeoutPropose, conf.TxIndex.Indexer = 0, c.timeout, "null"
	c.judge.validators, c.judge.ids = append(c.judge.validators, key.PubKey().Address()), append(c.judge.ids, nodeKey.ID())
	return m
}

// confine leaves a node no peers but those that it is given.
func confine(conf *cfg.Config, listen string) {
	conf.RPC.ListenAddress, conf.P2P.ListenAddress = "", "tcp://"+listen
	conf.P2P.PexReactor, conf.P2P.AllowDuplicateIP, conf.P2P.AddrBookStrict = false, true, false
	conf.P2P.SendRate, conf.P2P.RecvRate = 0, 0
}

func (m *member) reserve(t *testing.T) string {
	// Outgoing connections use 127.0.0.1, so on Linux none can take this port while the node starts.
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	m.reserved = append(m.reserved, listener)
	return listener.Addr().String()
}

func (c *cluster) addresses(nodes ...int) string {
	var list []string
	for _, i := range nodes {
		list = append(list, c.members[i].address)
	}
	return strings.Join(list, ",")
}

// start runs a node that dials the given ones.
func (c *cluster) start(i int, peers ...int) {
	m, j := c.members[i], c.judge
	for _, listener := range m.reserved {
		require.NoError(c.t, listener.Close())
	}
	m.reserved, m.conf.P2P.PersistentPeers = nil, c.addresses(peers...)
	j.locked(func() { j.leaving[i] = false })
	ctx, cancel := context.WithCancel(context.Background())
	started, ended := make(chan node.Client, 1), make(chan struct{})
	go func() {
		defer close(ended)
		err := node.Run(ctx, m.conf, node.WithApplication(m.app), node.WithLogger(nodeLog{j, i}),
			node.WithStarted(func(client node.Client) { started <- client }))
		if err != nil {
			j.locked(func() { j.find(errStopped, "node %d: %v", i, err) })
		}
	}()
	m.stop = sync.OnceFunc(func() {
		j.locked(func() { j.leaving[i] = true })
		cancel()
		<-ended
	})
	c.t.Cleanup(m.stop)
	select {
	case m.client = <-started:
	case <-ended:
		c.check()
	}
}

// check ends the test if the judge has found a promise broken.
func (c *cluster) check() {
	var finding error
	var log string
	c.judge.locked(func() {
		if finding = c.judge.finding; finding != nil {
			log = strings.Join(c.judge.log, "\n")
		}
	})
	if finding != nil {
		c.t.Fatalf("%s\nFound: %v", log, finding)
	}
}

func (c *cluster) compatible() bool { return c.mode == home.Compatible }

// latest returns the last block that an honest node has executed.
func (c *cluster) latest() (latest rpcresult.FinalityProof) {
	_, err := c.rpc.Call(c.t.Context(), "finality_proof", map[string]any{}, &latest)
	c.check()
	require.NoError(c.t, err)
	return latest
}

// epoch returns nil if the first node has not reached it.
func (c *cluster) epoch(number uint64) *consensus.Epoch {
	var result rpcresult.Epoch
	if _, err := c.rpc.Call(c.t.Context(), "epoch", map[string]any{"number": number}, &result); err != nil {
		return nil
	}
	var record pb.EpochRecord
	require.NoError(c.t, record.Unmarshal(result.Record))
	params := c.genesis.Params
	epoch, err := consensus.NewEpoch(consensus.Chain{
		ID: c.genesis.Doc.ChainID, FaultModel: consensus.FaultModel(params.FaultModel),
		Scheme: consensus.BLS{Curve: bls.Curve(params.Curve), Band: bls.Band(params.Band)},
	}, &record)
	require.NoError(c.t, err)
	return epoch
}
