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
	// OriginVersion is the protocol version in which that chain starts.
	OriginVersion uint32 `json:"origin_version"`
	Rules         Rules  `json:"rules"`
	// TotalPower and NeededPower count the members' VotingPower.
	TotalPower  int64 `json:"total_power"`
	NeededPower int64 `json:"needed_power"`
	// Threshold is the number of shares that sign, and KeyHolds says that so many still stand for a quorum.
	Threshold int  `json:"threshold"`
	KeyHolds  bool `json:"key_holds"`
}

// Rules is how an epoch counts, draws and certifies, in the words of the genesis file.
type Rules struct {
	Version         uint32 `json:"version"`
	Voting          string `json:"voting"`
	LeaderWeighting string `json:"leader_weighting"`
	Certificates    string `json:"certificates"`
}

// Standing is the linsbft field of /status.
type Standing struct {
	Epoch uint64 `json:"epoch"`
	Rules Rules  `json:"rules"`
	// VotingPower and Shares are this node's.
	VotingPower int64 `json:"voting_power"`
	Shares      int   `json:"shares"`
	TotalPower  int64 `json:"total_power"`
	NeededPower int64 `json:"needed_power"`
}

// Member is one seat of a committee.
type Member struct {
	Address bytes.HexBytes `json:"address"`
	PubKey  crypto.PubKey  `json:"pub_key"`
	// Power is its stake when the epoch began, and VotingPower what its vote weighs: now, in the current epoch.
	Power       int64 `json:"power"`
	VotingPower int64 `json:"voting_power"`
	Shares      int   `json:"shares"`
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
	// Version is the block's protocol version.
	Version uint32 `json:"version"`
	// Powers are those that weigh the proof's certificate, by seat, if they are not those that the epoch began with.
	Powers []int64 `json:"powers,omitempty"`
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
	// ReachablePower is the voting power of the members that are not Unreachable.
	ReachablePower int64 `json:"reachable_power"`
	NeededPower    int64 `json:"needed_power"`
	TotalPower     int64 `json:"total_power"`
}

// Form names a certificate's form.
func Form(threshold bool) string {
	if threshold {
		return "threshold"
	}
	return "listed"
}
