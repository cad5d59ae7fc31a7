// Package consensus is the LinSBFT protocol as a pure state machine. It has no
// clock, goroutine, socket or disk: a host feeds a [Machine] events, each with
// the time, and performs the [Output] that it drains afterwards.
//
// The machine orders blocks and knows nothing of what their payloads mean.
// [Epoch] checks certificates, proofs and evidence without a machine.
// docs/protocol.md describes the rules that the comments here cite by number.
package consensus
