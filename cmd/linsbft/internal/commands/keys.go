package commands

import (
	"fmt"
	"os"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/lp2p"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

func newShowNodeID() *cobra.Command {
	var asLibP2P bool
	cmd := &cobra.Command{
		Use:     "show-node-id",
		Aliases: []string{"show_node_id"},
		Short:   "Print the id by which peers know this node",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			key, err := home.ReadKey(conf.NodeKeyFile())
			if err != nil {
				return err
			}
			if !asLibP2P {
				fmt.Fprintln(cmd.OutOrStdout(), p2p.PubKeyToID(key.PubKey()))
				return nil
			}
			id, err := lp2p.IDFromPrivateKey(key)
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), id)
			return nil
		},
	}
	cmd.Flags().BoolVar(&asLibP2P, "libp2p", false, "print the libp2p peer id")
	return cmd
}

func newShowValidator() *cobra.Command {
	return &cobra.Command{
		Use:     "show-validator",
		Aliases: []string{"show_validator"},
		Short:   "Print this node's public consensus key",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			key, err := home.ReadKey(conf.PrivValidatorKeyFile())
			if err != nil {
				return err
			}
			text, err := cmtjson.Marshal(key.PubKey())
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s\n", text)
			return nil
		},
	}
}

func newGenNodeKey() *cobra.Command {
	return &cobra.Command{
		Use:     "gen-node-key",
		Aliases: []string{"gen_node_key"},
		Short:   "Create this node's key file and print its id",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			if _, err := os.Lstat(conf.NodeKeyFile()); err == nil {
				return fmt.Errorf("%s already exists; `linsbft show-node-id` prints its id", conf.NodeKeyFile())
			}
			key, err := home.LoadNodeKey(conf)
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), key.ID())
			return nil
		},
	}
}

func newGenValidator() *cobra.Command {
	return &cobra.Command{
		Use:     "gen-validator",
		Aliases: []string{"gen_validator"},
		Short:   "Print a new private consensus key, and save nothing",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			text, err := cmtjson.Marshal(privval.GenFilePV("", ""))
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s\n", text)
			return nil
		},
	}
}
