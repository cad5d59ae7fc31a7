// Package chain is the application and the command line of sdkchain.
package chain

import (
	"fmt"
	"os"
	"path/filepath"

	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"
)

const chainName = "sdkchain"

// Adopter gives the finished root command another engine.
type Adopter func(root *cobra.Command, newApp servertypes.AppCreator) error

// Main runs the program. With a nil adopt its engine is CometBFT.
func Main(adopt Adopter) {
	if err := run(adopt); err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}

func run(adopt Adopter) error {
	defaultHome := filepath.Join(os.Getenv("HOME"), "."+chainName)
	root, err := newRootCommand(defaultHome, adopt)
	if err != nil {
		return err
	}
	return servercmd.Execute(root, "SDKCHAIN", defaultHome)
}
