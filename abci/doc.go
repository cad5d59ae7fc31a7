// Package abci is the boundary between the engine and an ABCI application.
//
// [Connect] opens the connections. A [Driver] replays stored blocks, decides
// when a leader may attach a payload, builds and judges payloads, and executes
// the final ones, in either of the two modes. Only the node uses it: programs
// that embed LinSBFT want package node.
package abci
