package commands

import (
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/doctor"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node"
)

func newRollback() *cobra.Command {
	var height int64
	var hard bool
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Take a stopped node's state back, to execute blocks again",
		Long: "Take a stopped node's state back by one block, or to --height. The voting state is not touched.\n" +
			"Take the application back to that height or an earlier one too.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			reached, appHash, err := node.Rollback(conf, height, hard)
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "Rolled back to height %d and app hash %X\n", reached, appHash)
			}
			return err
		},
	}
	cmd.Flags().Int64Var(&height, "height", 0, "the height to go back to (default: one block)")
	cmd.Flags().BoolVar(&hard, "hard", false, "also remove the block after that height")
	return cmd
}

func newReindexEvent() *cobra.Command {
	var from, to int64
	cmd := &cobra.Command{
		Use:     "reindex-event",
		Aliases: []string{"reindex_event"},
		Short:   "Index a stopped node's blocks and transactions again",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			ctx, stop := untilSignal(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return node.Reindex(ctx, conf, from, to, func(height, last int64) {
				if height%1000 == 0 || height == last {
					fmt.Fprintf(cmd.OutOrStdout(), "Indexed up to height %d of %d\n", height, last)
				}
			})
		},
	}
	cmd.Flags().Int64Var(&from, "start-height", 0, "the first height (default: the lowest stored)")
	cmd.Flags().Int64Var(&to, "end-height", 0, "the last height (default: the latest)")
	return cmd
}

func newDoctor() *cobra.Command {
	var running bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what would stop a swap, or is stalling the chain",
		Long: "Read the home, ask the application and the node if they are running, and report in plain words.\n" +
			"It changes nothing, works while CometBFT is still running, and fails if it finds a problem.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			certificates, err := home.LoadCommandCertificates(conf.RootDir, givenSettings(cmd))
			if err != nil {
				return err
			}
			return doctor.Run(cmd.Context(), conf, certificates, running, cmd.OutOrStdout())
		},
	}
	addSettingFlags(cmd.Flags())
	cmd.Flags().BoolVar(&running, "running", false, "also fail if the node does not answer, as for a health check")
	return cmd
}
