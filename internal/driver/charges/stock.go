package charges

import (
	"encoding/binary"
	"math"
	"slices"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/evidence"
	"github.com/cometbft/cometbft/types"
)

// StopsCometBFT reports whether CometBFT's block sync refuses a block with this evidence, as it does for any mirror.
// A validator's real double vote can have a mirror's shape, and passes.
func StopsCometBFT(list types.EvidenceList, chainID string, validatorsAt func(height int64) (*types.ValidatorSet, error)) bool {
	return slices.ContainsFunc(list, func(ev types.Evidence) bool {
		if mirrored(ev) == nil {
			return false
		}
		validators, err := validatorsAt(ev.Height())
		return err != nil || evidence.VerifyDuplicateVote(ev.(*types.DuplicateVoteEvidence), chainID, validators) != nil
	})
}

// OldestFault reports whether a block database records any charge, and returns a height below which no block holds one.
func OldestFault(db dbm.DB) (height int64, found bool, _ error) {
	keys, err := dbm.IteratePrefix(db, chargedPrefix)
	if err != nil {
		return 0, false, err
	}
	defer keys.Close()
	for height = math.MaxInt64; keys.Valid(); keys.Next() {
		key := keys.Key()[len(chargedPrefix):]
		if len(key) != tmhash.Size+crypto.AddressSize+8 {
			return 0, true, nil // as stored before keys held the height
		}
		height, found = min(height, int64(binary.BigEndian.Uint64(key[len(key)-8:]))), true
	}
	return height, found, keys.Error()
}
