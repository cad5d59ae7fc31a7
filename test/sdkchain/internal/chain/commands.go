package chain

import (
	"os"

	"cosmossdk.io/log/v2"
	cmtcmd "github.com/cometbft/cometbft/cmd/cometbft/commands"
	cfg "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	clientconfig "github.com/cosmos/cosmos-sdk/client/config"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/client/snapshot"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	"github.com/cosmos/cosmos-sdk/server"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	bankcli "github.com/cosmos/cosmos-sdk/x/bank/client/cli"
	distributioncli "github.com/cosmos/cosmos-sdk/x/distribution/client/cli"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	stakingcli "github.com/cosmos/cosmos-sdk/x/staking/client/cli"
	"github.com/spf13/cobra"
)

func newRootCommand(defaultHome string, adopt Adopter) (*cobra.Command, error) {
	basics := moduleBasics()
	enc, err := newEncoding(basics)
	if err != nil {
		return nil, err
	}
	createApp := func(logger log.Logger, db dbm.DB, settings servertypes.AppOptions) servertypes.Application {
		created, err := newApp(logger, db, settings, enc)
		if err != nil {
			// The SDK gives this function no way to return an error.
			logger.Error("cannot load the application", "err", err)
			os.Exit(1)
		}
		return created
	}

	root := &cobra.Command{
		Use:               chainName,
		Short:             "A small Cosmos SDK chain for testing consensus engines",
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return loadSettings(cmd, enc, defaultHome) },
	}
	start := server.StartCmd(createApp, defaultHome)
	start.Flags().Bool(optimisticExecutionFlag, false, "execute a block as soon as its proposal is accepted")
	root.AddCommand(
		start,
		genutilcli.InitCmd(basics, defaultHome),
		genutilcli.Commands(enc.txs, basics, defaultHome),
		keys.Commands(),
		snapshot.Cmd(createApp),
		server.NewRollbackCmd(createApp, defaultHome),
		server.StatusCommand(),
		newLoad(enc),
		group("comet", "Show the node's keys, and reset its data",
			server.ShowNodeIDCmd(), server.ShowValidatorCmd(), server.ShowAddressCmd(),
			cmtcmd.ResetAllCmd, cmtcmd.ResetStateCmd, server.BootstrapStateCmd(createApp),
		),
		group("query", "Read the chain", authcli.QueryTxCmd(), server.QueryBlockCmd(), newServiceQuery()),
		group("tx", "Sign and send transactions",
			bankcli.NewTxCmd(accountAddresses),
			stakingcli.NewTxCmd(operatorAddresses, accountAddresses),
			distributioncli.NewTxCmd(operatorAddresses, accountAddresses),
			newSignDelegations(),
			group("slashing", "Slashing transactions", newUnjail()),
		),
	)
	if adopt == nil {
		return root, nil
	}
	return root, adopt(root, createApp)
}

func group(name, summary string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Short: summary, RunE: client.ValidateCmd}
	parent.AddCommand(commands...)
	return parent
}

// loadSettings reads the home's client.toml, app.toml and config.toml, and
// writes those that are missing.
func loadSettings(cmd *cobra.Command, enc encoding, defaultHome string) error {
	// Left unset, cobra prints results on standard error.
	cmd.SetOut(cmd.OutOrStdout())
	clientCtx := client.Context{
		Codec:             enc.codec,
		InterfaceRegistry: enc.registry,
		LegacyAmino:       enc.amino,
		TxConfig:          enc.txs,
		AccountRetriever:  authtypes.AccountRetriever{},
		HomeDir:           defaultHome,
	}.WithInput(cmd.InOrStdin()).WithViper(chainName).WithCmdContext(cmd.Context())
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

// newUnjail exists because the slashing module has no commands of its own.
func newUnjail() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unjail",
		Short: "Bring the sender's validator back after it was jailed for downtime",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			clientCtx, err := client.GetClientTxContext(cmd)
			if err != nil {
				return err
			}
			operator, err := operatorAddresses.BytesToString(clientCtx.GetFromAddress())
			if err != nil {
				return err
			}
			return clienttx.GenerateOrBroadcastTxCLI(clientCtx, cmd.Flags(), slashingtypes.NewMsgUnjail(operator))
		},
	}
	flags.AddTxFlagsToCmd(cmd)
	return cmd
}
