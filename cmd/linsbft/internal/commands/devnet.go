package commands

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/devnet"
	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
)

const evmPortFlag = "evm.port"

func newDevnet() *cobra.Command {
	var options devnet.Options
	var powers powerList
	cmd := &cobra.Command{
		Use:   "devnet",
		Short: "Run a network of validator processes on this machine until Ctrl-C",
		Args:  cobra.NoArgs,
	}
	flags := cmd.Flags()
	flags.IntVar(&options.Validators, "validators", 5, fmt.Sprintf("number of validators, at most %d", devnet.MaxValidators))
	addPowersFlag(flags, &powers)
	flags.StringVar(&options.App, "app", "kvstore", "application: "+strings.Join(devnet.Apps(), " or "))
	flags.StringVar(&options.Dir, "dir", "", "keep the homes here, and continue a devnet that is there (default: a temporary directory)")
	flags.IntVar(&options.BasePort, "base-port", 26657, "RPC port of the first node; each next node's is 10 higher")
	flags.IntVar(&options.EVMPort, evmPortFlag, 8545, "Ethereum JSON-RPC port of the first node; each next node's is 10 higher")
	addEVMFlags(flags, new(evmapp.DefaultConfig("")))
	chain := addParamFlags(flags, home.Pipelined)

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if options.Params, err = chain.params(); err != nil {
			return err
		}
		options.Powers = powers
		if options.Validators, err = powers.validators(cmd.Flag("validators"), options.Validators); err != nil {
			return err
		}
		if options.Executable, err = os.Executable(); err != nil {
			return err
		}
		homes, err := devnet.Homes(options.Dir)
		if err != nil {
			return err
		}
		if len(homes) > 0 {
			if err := checkDevnetFlags(cmd, options, chain, homes); err != nil {
				return err
			}
			options.App = homes[0].ProxyApp
		}
		if options.StartFlags, err = flagsForNodes(cmd, options.App); err != nil {
			return err
		}
		// SIGHUP comes when the terminal closes.
		ctx, stop := untilSignal(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		return devnet.Run(ctx, options, cmd.OutOrStdout())
	}
	return cmd
}

// flagsForNodes returns the given flags that every node's `start` gets as they are.
func flagsForNodes(cmd *cobra.Command, app string) ([]string, error) {
	given, err := givenEVMFlags(cmd.Flags(), app)
	if err != nil {
		return nil, err
	}
	var arguments []string
	for _, flag := range append(given, cmd.Flag(logLevelFlag), cmd.Flag(traceFlag)) {
		if flag.Changed && flag.Name != evmPortFlag {
			arguments = append(arguments, asArgument(flag))
		}
	}
	return arguments, nil
}

// checkDevnetFlags refuses given flags that a devnet already in --dir contradicts.
func checkDevnetFlags(cmd *cobra.Command, given devnet.Options, chain *paramFlags, homes []*cfg.Config) error {
	for _, flag := range []struct {
		name   string
		agrees bool
	}{
		{"validators", given.Validators == len(homes)},
		{"app", given.App == homes[0].ProxyApp},
		{"base-port", strings.HasSuffix(homes[0].RPC.ListenAddress, fmt.Sprintf(":%d", given.BasePort))},
	} {
		if cmd.Flags().Changed(flag.name) && !flag.agrees {
			return fmt.Errorf("--%s %s does not fit the devnet in %s, which has %d nodes running %s from %s",
				flag.name, cmd.Flag(flag.name).Value, given.Dir, len(homes), homes[0].ProxyApp, homes[0].RPC.ListenAddress)
		}
	}
	genesis, err := home.LoadGenesis(homes[0].GenesisFile())
	if err != nil {
		return err
	}
	var began powerList
	for _, validator := range genesis.Doc.Validators {
		began = append(began, validator.Power)
	}
	if len(given.Powers) > 0 && !slices.Equal(given.Powers, began) {
		return fmt.Errorf("--%s %s does not fit the devnet in %s, which began with %s", powersFlag, cmd.Flag(powersFlag).Value, given.Dir, &began)
	}
	return chain.checkAgainst(homes[0].GenesisFile())
}
