// Package cosmos makes a Cosmos SDK chain's own program run LinSBFT in place of CometBFT.
// Once the root command has the SDK's server commands:
//
//	if err := cosmos.Adopt(rootCmd, newApp); err != nil {
//		return err
//	}
//
// It is a module of its own, so that the engine does not depend on the SDK.
package cosmos

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/node/portable"
)

// Adopt makes `start` run LinSBFT in process, and has `rollback`, `unsafe-reset-all`, `reset-state`
// and `bootstrap-state` work on its data. Start keeps its flags and pre-run hooks, and with
// --with-comet=false or --grpc-only it does just what it did. The options go to the engine.
//
// The SDK does not show which [server.StartCmdOptions] a command was made with. A chain that
// sets PostSetup or DBOpener must therefore use [AdoptWithOptions].
func Adopt(root *cobra.Command, newApp servertypes.AppCreator, options ...portable.Option) error {
	return AdoptWithOptions(root, newApp, server.StartCmdOptions{}, options...)
}

// AdoptWithOptions is [Adopt] for a start command that was made with sdk. It keeps PostSetup
// and DBOpener, and takes the place of any StartCommandHandler.
func AdoptWithOptions(root *cobra.Command, newApp servertypes.AppCreator, sdk server.StartCmdOptions, options ...portable.Option) error {
	if root == nil || newApp == nil {
		return errors.New("adopting LinSBFT: the root command and the application's creator must not be nil")
	}
	if err := adoptStart(root, newApp, sdk, options); err != nil {
		return fmt.Errorf("adopting LinSBFT: %w", err)
	}
	if cmd := child(root, "rollback"); cmd != nil {
		replace(cmd, newRollback(newApp, sdk.DBOpener))
	}
	// Some chains have CometBFT's commands at the top as well.
	for _, group := range []*cobra.Command{root, child(root, "comet", "cometbft", "tendermint")} {
		if cmd := child(group, "unsafe-reset-all"); cmd != nil {
			replace(cmd, newUnsafeResetAll())
		}
		if cmd := child(group, "reset-state"); cmd != nil {
			replace(cmd, newResetState())
		}
		if cmd := child(group, "bootstrap-state"); cmd != nil && cmd.RunE != nil {
			cmd.RunE = aroundBootstrap(cmd.RunE)
		}
	}
	return nil
}

// runFunc is what a command does.
type runFunc = func(cmd *cobra.Command, args []string) error

func adoptStart(root *cobra.Command, newApp servertypes.AppCreator, sdk server.StartCmdOptions, options []portable.Option) error {
	start := child(root, "start")
	if start == nil || start.RunE == nil || start.Flags().Lookup(withCometFlag) == nil {
		return fmt.Errorf("%q does not have the SDK's start command; call Adopt after server.AddCommands", root.Name())
	}
	if name := takenFlag(start); name != "" {
		return fmt.Errorf("start already has the flag --%s; Adopt adds it, and must be called only once", name)
	}
	AddStartFlags(start)

	sdk.AddFlags, sdk.StartCommandHandler = nil, StartHandler(options...)
	own, adopted := start.RunE, server.StartCmdWithOptions(newApp, "", sdk).RunE
	start.RunE = func(cmd *cobra.Command, args []string) error {
		inProcess, err := cmd.Flags().GetBool(withCometFlag)
		if err != nil {
			return err
		}
		if runsEngine(server.GetServerContextFromCmd(cmd), inProcess) {
			return adopted(cmd, args)
		}
		return own(cmd, args)
	}
	return nil
}

// child returns the subcommand with one of the names, or nil. So does a nil parent.
func child(parent *cobra.Command, names ...string) *cobra.Command {
	if parent == nil {
		return nil
	}
	for _, cmd := range parent.Commands() {
		if slices.Contains(names, cmd.Name()) {
			return cmd
		}
	}
	return nil
}

// replace leaves the old command as it is, since CometBFT's are shared by the whole process.
// Its flags carry over, as the chain's application or pre-run hooks may read them.
func replace(old, with *cobra.Command) {
	with.Flags().AddFlagSet(old.Flags())
	with.Aliases, with.GroupID, with.Hidden = old.Aliases, old.GroupID, old.Hidden
	with.PreRun, with.PreRunE = old.PreRun, old.PreRunE
	parent := old.Parent()
	parent.RemoveCommand(old)
	parent.AddCommand(with)
}
