// Command evmapp runs the Ethereum application beside a consensus engine, and
// manages stakes on its chain.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
)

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
	home := root.PersistentFlags().String("home", defaultHome(), "the engine's home directory")
	root.AddCommand(initCommand(home), startCommand(home), stakeCommand(home))
	return root
}

// defaultHome is the engine's default.
func defaultHome() string {
	if home := os.Getenv("CMTHOME"); home != "" {
		return home
	}
	return filepath.Join(os.Getenv("HOME"), ".cometbft")
}
