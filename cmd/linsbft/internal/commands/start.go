package commands

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"runtime"
	"strconv"
	"syscall"

	cfg "github.com/cometbft/cometbft/config"
	cmtflags "github.com/cometbft/cometbft/libs/cli/flags"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/devnet"
	"github.com/linsbft/linsbft/cmd/linsbft/internal/memory"
	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node"
)

type startOptions struct {
	genesisHash  []byte
	haltHeight   int64
	uplinkRate   int64
	resume       bool
	supervised   bool
	certificates string
	evm          evmapp.Config
}

func newStart() *cobra.Command {
	options := startOptions{evm: evmapp.DefaultConfig("")}
	cmd := &cobra.Command{
		Use:     "start",
		Aliases: []string{"node", "run"},
		Short:   "Run the node",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return options.run(cmd) },
	}
	flags := cmd.Flags()
	addSettingFlags(flags)
	flags.BytesHexVar(&options.genesisHash, "genesis_hash", nil, "start only if the genesis file has this SHA-256 hash")
	flags.Int64Var(&options.haltHeight, "halt-height", 0, "stop after executing this height (default: never)")
	flags.Int64Var(&options.uplinkRate, "uplink-rate", 0, "bytes per second that this node can send to all peers together (default: unknown)")
	flags.BoolVar(&options.resume, "resume-voting", false, "vote although the voting state is lost; no other process may have the key")
	flags.StringVar(&options.evm.RPCAddress, devnet.EVMAddressFlag, options.evm.RPCAddress,
		"host:port for Ethereum JSON-RPC over HTTP and WebSocket; empty for none")
	addEVMFlags(flags, &options.evm)
	flags.BoolVar(&options.supervised, devnet.SupervisedFlag, false, "stop when standard input closes")
	flags.Lookup(devnet.SupervisedFlag).Hidden = true
	return cmd
}

func (o *startOptions) run(cmd *cobra.Command) error {
	if o.haltHeight < 0 {
		return fmt.Errorf("--halt-height is %d, but must not be negative", o.haltHeight)
	}
	conf, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	if o.certificates, err = home.LoadCommandCertificates(conf.RootDir, givenSettings(cmd)); err != nil {
		return err
	}
	if _, err := givenEVMFlags(cmd.Flags(), conf.ProxyApp); err != nil {
		return err
	}
	if err := checkGenesisHash(conf.GenesisFile(), o.genesisHash); err != nil {
		return err
	}
	if !conf.RPC.IsPprofEnabled() {
		runtime.MemProfileRate = 0 // nobody can read the samples
	}
	memory.Pace()
	logger, err := newLogger(cmd, conf)
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if o.supervised {
		go devnet.StopWithSupervisor(cmd.InOrStdin(), stop)
	}
	return o.runNode(ctx, conf, logger)
}

// runNode is where the command line becomes the node's options.
func (o *startOptions) runNode(ctx context.Context, conf *cfg.Config, logger log.Logger) error {
	options := []node.Option{node.WithLogger(logger), node.WithUplinkRate(o.uplinkRate), node.WithCertificates(o.certificates)}
	if o.haltHeight > 0 {
		options = append(options, node.WithHaltHeight(o.haltHeight))
	}
	if o.resume {
		options = append(options, node.WithResumeVoting())
	}
	if conf.ProxyApp == devnet.EVM {
		return runWithEVM(ctx, conf, o.evm, logger, options)
	}
	return node.Run(ctx, conf, options...)
}

func newLogger(cmd *cobra.Command, conf *cfg.Config) (log.Logger, error) {
	out := log.NewSyncWriter(cmd.OutOrStdout())
	logger := log.NewTMLogger(out)
	if conf.LogFormat == cfg.LogFormatJSON {
		logger = log.NewTMJSONLogger(out)
	}
	logger, err := cmtflags.ParseLogLevel(conf.LogLevel, logger, cfg.DefaultLogLevel)
	if err != nil {
		return nil, fmt.Errorf("log_level %q: %w", conf.LogLevel, err)
	}
	flag := cmd.Flag(traceFlag)
	source, value := home.LookupEnv(traceFlag)
	if flag.Changed || value == "" {
		value = flag.Value.String()
	}
	trace, err := strconv.ParseBool(value)
	if err != nil {
		return nil, fmt.Errorf("$%s is %q, but must be true or false", source, value)
	}
	if trace {
		logger = log.NewTracingLogger(logger)
	}
	return logger.With("module", "main"), nil
}

func checkGenesisHash(path string, want []byte) error {
	if len(want) == 0 {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	hash := sha256.New()
	if _, err := io.Copy(hash, file); err != nil {
		return err
	}
	if got := hash.Sum(nil); !bytes.Equal(got, want) {
		return fmt.Errorf("%s has the SHA-256 hash %X, but --genesis_hash is %X", path, got, want)
	}
	return nil
}
