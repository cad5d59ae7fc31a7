// Command single is sdkchain with LinSBFT in the same program.
package main

import (
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/cosmos"
	"github.com/linsbft/linsbft/node/extras"
	"github.com/linsbft/linsbft/node/portable"
	"github.com/linsbft/linsbft/test/sdkchain/internal/chain"
)

func main() {
	chain.Main(func(root *cobra.Command, newApp servertypes.AppCreator) error {
		return cosmos.Adopt(root, newApp, portable.WithExtras(extras.All()))
	})
}
