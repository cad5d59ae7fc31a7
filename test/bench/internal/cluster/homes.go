package cluster

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/lp2p"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

const mempoolTxs = 100_000

// identity is how the others know a node.
type identity struct {
	address   string
	key       *p2p.NodeKey
	validator types.GenesisValidator
}

func (c *Cluster) writeHomes() error {
	var identities []identity
	var validators []types.GenesisValidator
	for i, n := range c.Nodes {
		id, err := c.identify(i, n)
		if err != nil {
			return err
		}
		id.validator.Power = c.spec.Setup.Power(i)
		identities, validators = append(identities, id), append(validators, id.validator)
	}
	genesis := home.NewGenesis("bench-", validators, c.params())
	if err := c.spec.Prepare(genesis.Doc); err != nil {
		return err
	}
	for i, n := range c.Nodes {
		// Only one end of a link dials. When both do, CometBFT may drop both connections and wait.
		for peer := range i {
			if c.spec.Setup.Linked(c.spec.Variant, i, peer) {
				if err := addPeer(n.conf.P2P, identities[peer]); err != nil {
					return err
				}
			}
		}
		if err := home.SaveConfig(n.conf); err != nil {
			return err
		}
		// CometBFT ignores the linsbft section.
		if err := genesis.Save(n.conf.GenesisFile()); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) params() home.Params {
	params := home.DefaultParams(home.Compatible)
	if c.spec.Engine == plan.Pipelined {
		params = home.DefaultParams(home.Pipelined)
	}
	if s := c.spec.Setup; 4*(s.Validators-s.Honest()) >= s.Validators {
		params.FaultModel = home.FaultsStatic
	}
	params.Curve = cmp.Or(c.spec.Setup.Curve, params.Curve)
	return params
}

// identify gives a node its settings and keys.
func (c *Cluster) identify(i int, n *Node) (identity, error) {
	port, err := c.lab.Port()
	if err != nil {
		return identity{}, err
	}
	id := identity{address: net.JoinHostPort(n.host.IP, strconv.Itoa(port))}
	conf := settings(c.spec.Setup, c.spec.Variant).SetRoot(n.root)
	n.conf, conf.Moniker = conf, n.name
	conf.P2P.ListenAddress, conf.RPC.ListenAddress = "tcp://"+id.address, "unix://"+n.RPC.Socket
	if c.spec.Setup.App != plan.KVStore {
		conf.ProxyApp = conf.RPC.ListenAddress + ".abci"
	}
	if i == profiled {
		if port, err = c.lab.Port(); err != nil {
			return id, err
		}
		conf.RPC.PprofListenAddress = "127.0.0.1:" + strconv.Itoa(port)
	}
	if err := os.MkdirAll(conf.DBDir(), 0o700); err != nil {
		return id, err
	}
	if id.key, err = home.LoadNodeKey(conf); err != nil {
		return id, err
	}
	signer, err := home.LoadValidator(conf)
	if err != nil {
		return id, err
	}
	id.validator = types.GenesisValidator{Address: signer.Key.Address, PubKey: signer.Key.PubKey, Name: n.name}
	return id, nil
}

func addPeer(conf *cfg.P2PConfig, peer identity) error {
	if !conf.LibP2PConfig.Enabled {
		conf.PersistentPeers = strings.TrimPrefix(conf.PersistentPeers+","+p2p.IDAddressString(peer.key.ID(), peer.address), ",")
		return nil
	}
	id, err := lp2p.IDFromPrivateKey(peer.key.PrivKey)
	if err != nil {
		return fmt.Errorf("the libp2p id of %s: %w", peer.validator.Name, err)
	}
	conf.LibP2PConfig.BootstrapPeers = append(conf.LibP2PConfig.BootstrapPeers,
		cfg.LibP2PBootstrapPeer{Host: peer.address, ID: id.String(), Persistent: true})
	return nil
}

// settings returns the configuration that every engine gets. It leaves storage at the defaults.
func settings(setup plan.Setup, variant plan.Variant) *cfg.Config {
	conf := cfg.DefaultConfig()
	conf.ProxyApp, conf.LogLevel, conf.TxIndex.Indexer = "kvstore", "error", "null"

	conf.RPC.MaxRequestBatchSize, conf.RPC.MaxBodyBytes = 0, 16<<20
	conf.RPC.SubscriptionBufferSize, conf.RPC.WebSocketWriteBufferSize = 2000, 2000

	peers := conf.P2P
	// Without peer exchange, the mesh is exactly the one that the case describes.
	peers.PexReactor, peers.AddrBookStrict, peers.AllowDuplicateIP = false, false, true
	peers.MaxNumInboundPeers, peers.MaxNumOutboundPeers = setup.Validators, setup.Validators
	peers.SendRate, peers.RecvRate, peers.MaxPacketMsgPayloadSize = 0, 0, 10<<10
	peers.LibP2PConfig.Enabled = variant.Has(plan.LibP2P)
	peers.LibP2PConfig.Limits.Mode = cfg.LibP2PLimitsModeDisabled

	pool := conf.Mempool
	pool.Recheck, pool.Broadcast = false, !variant.Has(plan.NoBroadcast)
	// A cache smaller than the window would let CometBFT's gossip commit transactions twice.
	pool.Size, pool.CacheSize = mempoolTxs, mempoolTxs

	rounds := conf.Consensus
	rounds.TimeoutCommit, rounds.SkipTimeoutCommit, rounds.TimeoutPropose = 0, true, setup.TimeoutPropose
	// CometBFT waits this long again after a dead proposer.
	rounds.TimeoutPrecommit = setup.TimeoutPropose / 10

	peers.FlushThrottleTimeout, rounds.PeerGossipSleepDuration = time.Millisecond, 10*time.Millisecond
	if variant.Has(plan.SlowTimers) {
		peers.FlushThrottleTimeout, rounds.PeerGossipSleepDuration = 10*time.Millisecond, 100*time.Millisecond
	}
	if variant.Has(plan.LongFlush) {
		peers.FlushThrottleTimeout = 100 * time.Millisecond
	}
	conf.BlockSync.AdaptiveSync = variant.Has(plan.AdaptiveSync)
	// A chain that is made to be synced must not fill up with empty blocks while its nodes start.
	rounds.CreateEmptyBlocks = setup.SyncBlocks == 0
	return conf
}
