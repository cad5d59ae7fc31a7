// Package rpcresult holds the results of LinSBFT's own RPC routes. They are
// encoded with CometBFT's JSON, which writes 64-bit numbers as strings.
package rpcresult

import (
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/bytes"
)

// Epoch is the result of /epoch.
type Epoch struct {
	Epoch       uint64         `json:"epoch"`
	StartHeight int64          `json:"start_height"`
	Committee   []Member       `json:"committee"`
	Quorum      int            `json:"quorum"`
	GroupKey    bytes.HexBytes `json:"group_key"`
	Certificate string         `json:"certificate"`
	// Hash is that of the block that opened the epoch. A light verifier can start from it.
	Hash bytes.HexBytes `json:"hash"`
	// Origin is the height after which LinSBFT's consensus chain starts.
	Origin int64 `json:"origin"`
	// Record is an encoded EpochRecord.
	Record []byte `json:"record"`
}

// Member is one seat of a committee.
type Member struct {
	Address bytes.HexBytes `json:"address"`
	PubKey  crypto.PubKey  `json:"pub_key"`
	Power   int64          `json:"power"`
}

// FinalityProof is the result of /finality_proof.
type FinalityProof struct {
	Height          int64          `json:"height"`
	Epoch           uint64         `json:"epoch"`
	ConsensusHeight uint64         `json:"consensus_height"`
	PayloadHash     bytes.HexBytes `json:"payload_hash"`
	Certificate     string         `json:"certificate"`
	// Proof is an encoded FinalityProof of the consensus block that carries the payload.
	Proof []byte `json:"proof"`
	// Payload is the encoded payload, if the block does not give it back: it held evidence or was rejected.
	Payload []byte `json:"payload,omitempty"`
	// Execution is an encoded FinalityProof of the first later block that confirms
	// the block hash and app hash of this height or a later one, once there is one.
	Execution []byte `json:"execution,omitempty"`
}

// Machine is the linsbft field of /consensus_state. Its heights are consensus heights.
type Machine struct {
	Epoch       uint64         `json:"epoch"`
	Height      uint64         `json:"height"`
	Round       uint32         `json:"round"`
	FinalHeight uint64         `json:"final_height"`
	TipHash     bytes.HexBytes `json:"tip_hash"`
	Collector   bytes.HexBytes `json:"collector"`
	Seats       int            `json:"seats"`
	Quorum      int            `json:"quorum"`
	// Unreachable lists the members to whom this node has no route.
	Unreachable []bytes.HexBytes `json:"unreachable"`
	Seated      bool             `json:"seated"`
	Voting      bool             `json:"voting"`
	DKGPhase    string           `json:"dkg_phase"`
	// ClockAhead is the local clock less the time on fresh proposals: the median over ClockSamples peers.
	ClockAhead   time.Duration `json:"clock_ahead"`
	ClockSamples int           `json:"clock_samples"`
}

// Form names a certificate's form.
func Form(threshold bool) string {
	if threshold {
		return "threshold"
	}
	return "listed"
}
