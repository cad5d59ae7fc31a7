package cosmos

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/home"
)

// aroundBootstrap adds to the SDK's bootstrap-state, which fills empty block and state stores through a light client.
func aroundBootstrap(bootstrap runFunc) runFunc {
	return func(cmd *cobra.Command, args []string) error {
		svrCtx, err := contextOf(cmd)
		if err != nil {
			return err
		}
		genesis, err := home.LoadGenesis(svrCtx.Config.GenesisFile())
		if err != nil {
			return err
		}
		if genesis.Params.Mode == home.Pipelined {
			return errors.New("bootstrap-state needs CometBFT's commits, which a pipelined chain lacks: set statesync.enable and start the node")
		}
		if err := bootstrap(cmd, args); err != nil {
			return err
		}
		// One that outlived its blocks may end at a height which peers have pruned.
		return removeChainStores(svrCtx.Config)
	}
}
