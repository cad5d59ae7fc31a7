// Command evmapp runs the Ethereum application beside a consensus engine, and
// manages stakes on its chain.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

const homeFlag = "home"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "Error:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "evmapp",
		Short:         "An Ethereum chain with proof of stake, for LinSBFT or CometBFT",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().String(homeFlag, home.DefaultRoot(), "the engine's home directory")
	root.AddCommand(initCommand(), startCommand(), stakeCommand())
	return root
}

// homeDir returns the home that the engine would choose.
func homeDir(cmd *cobra.Command) (string, error) {
	flag := cmd.Flag(homeFlag)
	return home.Root(flag.Value.String(), flag.Changed)
}

// engineConfig says where the engine keeps its genesis file and its key.
func engineConfig(cmd *cobra.Command) (*cfg.Config, error) {
	root, err := homeDir(cmd)
	if err != nil {
		return nil, err
	}
	return home.LoadCommandConfig(root, nil)
}
