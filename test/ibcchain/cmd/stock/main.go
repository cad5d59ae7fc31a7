// Command stock is the chain as it runs on CometBFT, before any upgrade.
package main

import "github.com/linsbft/linsbft/test/ibcchain/chain"

func main() {
	root, _ := chain.NewRoot()
	chain.Execute(root)
}
