// Package abci is the boundary between the engine and an ABCI application.
//
// [Connect] opens the connections, and [Committee], [OriginSeed] and [PayloadOf] give what a
// verifier derives from CometBFT's data. The rest is a deprecated front over the node's own
// driver: programs that embed LinSBFT want package node.
package abci
