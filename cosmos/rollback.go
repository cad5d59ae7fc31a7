package cosmos

import (
	"errors"
	"fmt"
	"path/filepath"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/node/portable"
)

// dbOpener opens the application's database.
type dbOpener = func(rootDir string, backend dbm.BackendType) (dbm.DB, error)

// newRollback takes nil for the SDK's way to open the database.
func newRollback(newApp servertypes.AppCreator, open dbOpener) *cobra.Command {
	if open == nil {
		open = func(rootDir string, backend dbm.BackendType) (dbm.DB, error) {
			return dbm.NewDB("application", backend, filepath.Join(rootDir, "data"))
		}
	}
	var hard bool
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Take a stopped node and its application back by one block",
		Long: "Take a stopped node and its application back by one block, which the next start executes again.\n" +
			"To go further back, repeat it with --hard. The voting state is not touched.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			svrCtx, err := contextOf(cmd)
			if err != nil {
				return err
			}
			// The application comes first, so that nothing has changed if it cannot be opened.
			db, err := open(svrCtx.Config.RootDir, server.GetAppDBBackend(svrCtx.Viper))
			if err != nil {
				return fmt.Errorf("opening the application's database, for which the node must be stopped: %w", err)
			}
			app := createApp(newApp, svrCtx, db)
			defer func() { err = errors.Join(err, app.Close()) }()

			height, appHash, err := portable.Rollback(svrCtx.Config, 0, hard)
			if err != nil {
				return err
			}
			// An application that is further back has no such version, and catches up by replay.
			if stores := app.CommitMultiStore(); stores.LastCommitID().Version >= height {
				if err := stores.RollbackToVersion(height); err != nil {
					return fmt.Errorf("the node is back at height %d, but the application could not follow; try again, but without --hard, since that removes another block: %w", height, err)
				}
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Rolled back state to height %d and hash %X\n", height, appHash)
			return nil
		},
	}
	cmd.Flags().BoolVar(&hard, "hard", false, "also remove the last block")
	return cmd
}
