// Command linsbft runs a LinSBFT node. It takes CometBFT's commands, flags and home directory.
package main

import (
	"fmt"
	"os"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/commands"
)

func main() {
	if err := commands.New().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}
