// Command sdkchain is a small proof-of-stake chain on the Cosmos SDK, for
// testing that a real SDK application runs on LinSBFT. It knows nothing of
// LinSBFT: `start` runs CometBFT, and `start --with-comet=false` serves ABCI to
// whichever engine connects.
//
// It is a module of its own, so that the engine does not depend on the SDK.
package main

import "github.com/linsbft/linsbft/test/sdkchain/internal/chain"

func main() { chain.Main(nil) }
