// Command sdkchain is a small proof-of-stake chain on the Cosmos SDK, for
// testing that a real SDK application runs on LinSBFT. It knows nothing of
// LinSBFT: `start --with-comet=false` serves ABCI to whichever engine connects.
//
// It is a module of its own, so that the engine does not depend on the SDK.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
)

const chainName = "sdkchain"

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}

func run() error {
	defaultHome := filepath.Join(os.Getenv("HOME"), "."+chainName)
	root, err := newRootCommand(defaultHome)
	if err != nil {
		return err
	}
	return servercmd.Execute(root, "SDKCHAIN", defaultHome)
}
