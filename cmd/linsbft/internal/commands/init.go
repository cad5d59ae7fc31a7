package commands

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

func newInit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Create a home for a chain with one validator, keeping any file that exists",
		Args:  cobra.NoArgs,
	}
	chain := addParamFlags(cmd.Flags(), home.Compatible)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		params, err := chain.params()
		if err != nil {
			return err
		}
		conf, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		if err := home.Init(conf, params); err != nil {
			return err
		}
		if err := chain.checkAgainst(conf.GenesisFile()); err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), "The home is ready in", conf.RootDir)
		return nil
	}
	return cmd
}
