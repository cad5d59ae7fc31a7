// Package commands defines the command line of linsbft.
package commands

import (
	"context"
	"fmt"
	"os"
	"os/signal"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

const (
	homeFlag     = "home"
	logLevelFlag = "log_level"
	traceFlag    = "trace"
)

// New returns the root command. It leaves printing an error to the caller.
func New() *cobra.Command {
	root := &cobra.Command{
		Use:           "linsbft",
		Short:         "A BFT consensus engine for ABCI applications, with linear message cost",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	flags := root.PersistentFlags()
	flags.String(homeFlag, home.DefaultRoot(), "directory for config and data")
	flags.String(logLevelFlag, cfg.DefaultLogLevel, `log level, such as "info" or "consensus:debug,*:error"`)
	flags.Bool(traceFlag, false, "add stack traces to logged errors")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.AddCommand(
		newInit(),
		newTestnet(),
		newStart(),
		newDevnet(),
		newVerify(),
		newShowNodeID(),
		newShowValidator(),
		newGenNodeKey(),
		newGenValidator(),
		newDoctor(),
		newRollback(),
		newReindexEvent(),
		newUnsafeResetAll(),
		newVersion(),
	)
	return root
}

// loadConfig returns the home's configuration under the environment and the given flags.
func loadConfig(cmd *cobra.Command) (*cfg.Config, error) {
	flag := cmd.Flag(homeFlag)
	root, err := home.Root(flag.Value.String(), flag.Changed)
	if err != nil {
		return nil, err
	}
	return home.LoadCommandConfig(root, givenSettings(cmd))
}

// untilSignal returns a context that ends at the first of the signals.
// A second one has its usual effect, so a stuck shutdown can be cut short.
func untilSignal(parent context.Context, signals ...os.Signal) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(parent, signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
