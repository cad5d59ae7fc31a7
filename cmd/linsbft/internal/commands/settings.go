package commands

import (
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/linsbft/linsbft/internal/home"
)

// addSettingFlags adds the flags that override keys of config.toml.
func addSettingFlags(flags *pflag.FlagSet) {
	conf := cfg.DefaultConfig()
	flags.String("moniker", conf.Moniker, "name of this node")
	flags.String("proxy_app", conf.ProxyApp, "address of the application, or a built-in one: evm, kvstore, persistent_kvstore, noop, e2e")
	flags.String("abci", conf.ABCI, "transport to the application: socket or grpc")
	flags.String("db_backend", conf.DBBackend, "database backend")
	flags.String("db_dir", conf.DBPath, "data directory")
	flags.String("priv_validator_laddr", conf.PrivValidatorListenAddr, "where a remote signer connects: tcp://host:port or unix://path")

	flags.String("rpc.laddr", conf.RPC.ListenAddress, "where RPC listens: tcp://host:port or unix://path")
	flags.String("rpc.grpc_laddr", conf.RPC.GRPCListenAddress, "where the gRPC broadcast service listens")
	flags.String("rpc.pprof_laddr", conf.RPC.PprofListenAddress, "where Go's profiler listens")
	flags.Bool("rpc.unsafe", conf.RPC.Unsafe, "serve the RPC routes that control the node")

	flags.String("p2p.laddr", conf.P2P.ListenAddress, "where the node listens for peers")
	flags.String("p2p.external-address", conf.P2P.ExternalAddress, "host:port at which peers can reach this node")
	flags.String("p2p.seeds", conf.P2P.Seeds, "seed nodes, as id@host:port,...")
	flags.String("p2p.persistent_peers", conf.P2P.PersistentPeers, "peers to stay connected to, as id@host:port,...")
	flags.String("p2p.unconditional_peer_ids", conf.P2P.UnconditionalPeerIDs, "peers to accept beyond the peer limits, as id,...")
	flags.String("p2p.private_peer_ids", conf.P2P.PrivatePeerIDs, "peers whose address is never passed on, as id,...")
	flags.Bool("p2p.pex", conf.P2P.PexReactor, "exchange addresses with peers")
	flags.Bool("p2p.seed_mode", conf.P2P.SeedMode, "crawl the network and hand out addresses")

	flags.Bool("consensus.create_empty_blocks", conf.Consensus.CreateEmptyBlocks, "make blocks even when there are no transactions")
	flags.String("consensus.create_empty_blocks_interval", conf.Consensus.CreateEmptyBlocksInterval.String(),
		"time to wait for transactions before making an empty block")
	flags.Int64("consensus.double_sign_check_height", conf.Consensus.DoubleSignCheckHeight,
		"commits to search, before voting, for another node that signs with this validator's key")

	flags.String(home.CertificatesKey, "", "listed asks a compatible chain to do without threshold keys, once a quorum asks (default: as in the genesis file)")
}

// givenSettings returns the flags on the command line under the spelling of config keys.
func givenSettings(cmd *cobra.Command) map[string]string {
	settings := make(map[string]string)
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		settings[strings.ReplaceAll(flag.Name, "-", "_")] = flag.Value.String()
	})
	return settings
}
