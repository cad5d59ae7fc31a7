// Package chain is a small proof-of-stake chain with IBC transfers, on Cosmos
// SDK v0.53 and CometBFT v0.38 as most live chains are. It knows nothing of
// LinSBFT. Its releases are the programs under cmd.
package chain

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"cosmossdk.io/log"
	cfg "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	clientconfig "github.com/cosmos/cosmos-sdk/client/config"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	"github.com/spf13/cobra"
)

const name = "ibcchain"

var defaultHome = filepath.Join(os.Getenv("HOME"), "."+name)

// NewRoot returns the root command of a release that handles the given upgrades, and what creates its application.
func NewRoot(upgrades ...Upgrade) (*cobra.Command, servertypes.AppCreator) {
	enc := Encoding()
	createApp := func(logger log.Logger, db dbm.DB, _ io.Writer, settings servertypes.AppOptions) servertypes.Application {
		created, err := newApp(logger, db, settings, enc, upgrades)
		if err != nil {
			// The SDK gives this function no way to return an error.
			logger.Error("cannot load the application", "err", err)
			os.Exit(1)
		}
		return created
	}
	root := &cobra.Command{
		Use:               name,
		Short:             "A small Cosmos SDK chain with IBC, for testing consensus engines",
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return loadSettings(cmd, enc) },
	}
	server.AddCommandsWithStartCmdOptions(root, defaultHome, createApp, nil, server.StartCmdOptions{})
	root.AddCommand(
		genutilcli.InitCmd(moduleBasics(), defaultHome),
		genutilcli.Commands(enc.TxConfig, moduleBasics(), defaultHome),
		keys.Commands(),
	)
	return root, createApp
}

// Execute runs the command line, and exits with status 1 if that fails.
func Execute(root *cobra.Command) {
	if err := servercmd.Execute(root, "IBCCHAIN", defaultHome); err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}

// loadSettings reads the home's client.toml, app.toml and config.toml, and
// writes those that are missing.
func loadSettings(cmd *cobra.Command, enc client.Context) error {
	// Left unset, cobra prints results on standard error.
	cmd.SetOut(cmd.OutOrStdout())
	clientCtx := enc.WithHomeDir(defaultHome).WithInput(cmd.InOrStdin()).WithViper(name).WithCmdContext(cmd.Context())
	clientCtx, err := client.ReadPersistentCommandFlags(clientCtx, cmd.Flags())
	if err != nil {
		return err
	}
	if clientCtx, err = clientconfig.ReadFromClientConfig(clientCtx); err != nil {
		return err
	}
	if err := client.SetCmdClientContextHandler(clientCtx, cmd); err != nil {
		return err
	}
	appConfig := serverconfig.DefaultConfig()
	appConfig.MinGasPrices = "0stake"
	return server.InterceptConfigsPreRunHandler(cmd, serverconfig.DefaultConfigTemplate, appConfig, cfg.DefaultConfig())
}
