// Command returned is the release that moves the chain back to CometBFT.
package main

import "github.com/linsbft/linsbft/test/ibcchain/chain"

func main() {
	root, _ := chain.NewRoot(chain.ToLinSBFT, chain.ToCometBFT)
	chain.Execute(root)
}
