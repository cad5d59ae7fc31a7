// Command adopted is the release that moves the chain to LinSBFT.
package main

import (
	"log"

	"github.com/linsbft/linsbft/cosmos"
	"github.com/linsbft/linsbft/test/ibcchain/chain"
)

func main() {
	root, newApp := chain.NewRoot(chain.ToLinSBFT)
	if err := cosmos.Adopt(root, newApp); err != nil {
		log.Fatal(err)
	}
	chain.Execute(root)
}
