package commands

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/cometbft/cometbft/libs/bytes"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	"github.com/linsbft/linsbft/light"
)

// verifyReport leaves out whatever is not proven.
type verifyReport struct {
	Height      int64            `json:"height"`
	Time        time.Time        `json:"time"`
	TxHashes    []bytes.HexBytes `json:"tx_hashes"`
	Executed    bool             `json:"executed"`
	BlockHash   bytes.HexBytes   `json:"block_hash,omitempty"`
	AppHash     bytes.HexBytes   `json:"app_hash,omitempty"`
	Epoch       uint64           `json:"epoch"`
	EpochHash   bytes.HexBytes   `json:"epoch_hash"`
	Certificate string           `json:"certificate"`
	Version     uint32           `json:"protocol_version"`
	Voting      string           `json:"voting"`
}

func newVerify() *cobra.Command {
	var config light.Config
	var genesisFile string
	cmd := &cobra.Command{
		Use:   "verify [height]",
		Short: "Check a block without trusting the server that it comes from",
		Long: "Follow the committees from the genesis file, or from a trusted block or epoch, and print what is proven\n" +
			"about a block as JSON. The default height is the latest that a server claims.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := completeFromHome(cmd, &config, genesisFile); err != nil {
				return err
			}
			ctx, stop := untilSignal(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			block, err := verifyBlock(ctx, config, args)
			if err != nil {
				return err
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(reportOf(block))
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&config.Servers, "rpc", nil, "RPC servers, tried in order (default: the home's rpc.laddr)")
	flags.StringVar(&genesisFile, "genesis", "", "genesis file (default: the home's)")
	flags.Int64Var(&config.Trust.Height, "trust-height", 0, "start from this block, not from the genesis validators")
	flags.Uint64Var(&config.Trust.Epoch, "trust-epoch", 0, "start from this epoch, not from the genesis validators")
	flags.BytesHexVar(&config.Trust.Hash, "trust-hash", nil, "hash of the trusted block or epoch")
	flags.DurationVar(&config.TrustPeriod, "trust-period", 0, "refuse a committee last known to be in office longer ago (default: no limit)")
	return cmd
}

// completeFromHome loads the genesis file. It reads the home only for what the flags leave open.
func completeFromHome(cmd *cobra.Command, config *light.Config, genesisFile string) (err error) {
	if genesisFile == "" || len(config.Servers) == 0 {
		conf, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		if genesisFile == "" {
			genesisFile = conf.GenesisFile()
		}
		if len(config.Servers) == 0 && conf.RPC.ListenAddress != "" {
			config.Servers = strings.Split(conf.RPC.ListenAddress, ",")
		}
	}
	config.Genesis, err = light.LoadGenesis(genesisFile)
	return err
}

func verifyBlock(ctx context.Context, config light.Config, args []string) (*light.Block, error) {
	height, err := heightToVerify(ctx, config.Servers, args)
	if err != nil {
		return nil, err
	}
	client, err := light.New(ctx, config)
	if err != nil {
		return nil, err
	}
	return client.Verify(ctx, height)
}

func heightToVerify(ctx context.Context, addresses, args []string) (int64, error) {
	if len(args) > 0 {
		height, err := strconv.ParseInt(args[0], 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%q is not a height", args[0])
		}
		return height, nil
	}
	servers, err := fetch.Servers(addresses)
	if err != nil {
		return 0, err
	}
	return fetch.First(servers, func(s *fetch.Server) (int64, error) { return s.Height(ctx) })
}

func reportOf(block *light.Block) verifyReport {
	report := verifyReport{
		Height: block.Height, Time: block.Time, TxHashes: make([]bytes.HexBytes, len(block.Txs)),
		Executed: block.Executed, BlockHash: block.Header.Hash(), AppHash: block.AppHash,
		Epoch: block.Epoch, EpochHash: block.EpochHash, Certificate: rpcresult.Form(block.Threshold),
		Version: block.Version, Voting: home.VotingSeats,
	}
	if block.ByStake {
		report.Voting = home.VotingStake
	}
	for i, tx := range block.Txs {
		report.TxHashes[i] = tx.Hash()
	}
	return report
}
