package gossip

import (
	"encoding/json"
	"hash/crc64"
	"strings"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/comet"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// genesisParts names what DigestGenesis covers, in order. The peers' hello
// compares the chain id and the linsbft section, but not what that leaves to defaults.
var genesisParts = []string{"genesis_time", "initial_height", "consensus_params", "validators", "app_hash", "app_state", "linsbft"}

// DigestGenesis sums up each part of a genesis file, whatever its layout and spacing.
// It serves to point out a mistake, so it need not resist forgery.
func DigestGenesis(doc *types.GenesisDoc, rules pb.Rules) ([]uint64, error) {
	var validators []byte
	if len(doc.Validators) > 0 {
		set := make([]*types.Validator, len(doc.Validators))
		for i, v := range doc.Validators {
			set[i] = types.NewValidator(v.PubKey, v.Power)
		}
		validators = types.NewValidatorSet(set).Hash()
	}
	params, err := comet.ParamsJSON(doc.ConsensusParams)
	if err != nil {
		return nil, err
	}
	var digest []uint64
	for _, part := range []any{doc.GenesisTime.UTC(), doc.InitialHeight, params, validators, doc.AppHash, doc.AppState, rules} {
		encoded, err := json.Marshal(part) // which compacts app_state
		if err != nil {
			return nil, err
		}
		digest = append(digest, crc64.Checksum(encoded, crc64.MakeTable(crc64.ECMA)))
	}
	return digest, nil
}

// compareGenesis only reports. Long after genesis a difference can be harmless, as under CometBFT.
func (h *Herald) compareGenesis(with p2p.ID, theirs []uint64) {
	var differing []string
	for i, sum := range h.cfg.Genesis {
		if i < len(theirs) && theirs[i] != sum {
			differing = append(differing, genesisParts[i])
		}
	}
	if len(differing) > 0 {
		h.cfg.Logger.Error("A peer's genesis file differs from this node's", "peer", with, "in", strings.Join(differing, ","))
	}
}
