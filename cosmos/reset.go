package cosmos

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

// contextOf refuses the SDK's stand-in for a missing context, whose home is the working directory.
func contextOf(cmd *cobra.Command) (*server.Context, error) {
	svrCtx := server.GetServerContextFromCmd(cmd)
	if svrCtx.Config.RootDir == "" {
		return nil, errors.New("no home was loaded: the root command must call server.InterceptConfigsPreRunHandler")
	}
	return svrCtx, nil
}

func newUnsafeResetAll() *cobra.Command {
	var keepAddrBook bool
	cmd := &cobra.Command{
		Use:   "unsafe-reset-all",
		Short: "Delete all data and voting state; on a live chain the validator could then sign twice",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			svrCtx, err := contextOf(cmd)
			if err != nil {
				return err
			}
			if err := home.Reset(svrCtx.Config, keepAddrBook); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "Removed all data and voting state from", svrCtx.Config.DBDir())
			return nil
		},
	}
	cmd.Flags().BoolVar(&keepAddrBook, "keep-addr-book", false, "keep the address book")
	return cmd
}

func newResetState() *cobra.Command {
	return &cobra.Command{
		Use:   "reset-state",
		Short: "Delete all blocks, and keep the voting state and the application's data",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			svrCtx, err := contextOf(cmd)
			if err != nil {
				return err
			}
			if err := resetState(svrCtx.Config); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "Removed all blocks from", svrCtx.Config.DBDir())
			return nil
		},
	}
}

// resetState keeps the journal and the secrets, as CometBFT keeps priv_validator_state.json.
func resetState(conf *cfg.Config) (err error) {
	// CometBFT holds only its databases' locks.
	if err := home.CheckUnused(conf.DBDir()); err != nil {
		return err
	}
	unlock, err := home.Lock(conf)
	if err != nil {
		return fmt.Errorf("nothing was removed: %w", err)
	}
	defer func() { err = errors.Join(err, unlock()) }()
	for _, name := range []string{"blockstore.db", "state.db", "evidence.db", "tx_index.db", "cs.wal"} {
		if err := os.RemoveAll(filepath.Join(conf.DBDir(), name)); err != nil {
			return err
		}
	}
	return removeChainStores(conf)
}

// removeChainStores deletes the consensus blocks of every origin.
func removeChainStores(conf *cfg.Config) error {
	dir := home.DataDir(conf)
	// The directory stays out of the pattern, as its name may hold a pattern's characters.
	stores, err := fs.Glob(os.DirFS(dir), "origin-*/chain*.db")
	for _, name := range stores {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
	}
	return err
}
