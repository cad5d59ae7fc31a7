package commands

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

func newUnsafeResetAll() *cobra.Command {
	var keepAddrBook bool
	cmd := &cobra.Command{
		Use:     "unsafe-reset-all",
		Aliases: []string{"unsafe_reset_all"},
		Short:   "Delete all blocks and voting state; on a live chain the validator could then sign twice",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			conf, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			if err := home.Reset(conf, keepAddrBook); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "Removed all blocks and voting state from", conf.DBDir())
			return nil
		},
	}
	cmd.Flags().BoolVar(&keepAddrBook, "keep-addr-book", false, "keep the address book")
	return cmd
}
