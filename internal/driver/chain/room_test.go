package chain

import (
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

type keyOfType struct {
	crypto.PubKey
	name string
}

func (k keyOfType) Type() string { return k.name }

func setOf(keyType string) *types.ValidatorSet {
	return &types.ValidatorSet{Validators: []*types.Validator{{PubKey: keyOfType{name: keyType}}}}
}

func TestAValidatorHasRoomForItsLongestEntry(t *testing.T) {
	for keyType, length := range map[string]int{"ed25519": 64, "secp256k1": 64, "secp256k1eth": 65, "bls12_381": 96, "ml_dsa_65": 3309} {
		longest := &cmtproto.Commit{Signatures: []cmtproto.CommitSig{{
			BlockIdFlag: cmtproto.BlockIDFlagCommit, ValidatorAddress: make([]byte, crypto.AddressSize),
			Timestamp: time.Unix(-1, 999_999_999), Signature: make([]byte, length),
		}}}
		require.EqualValues(t, longest.Size()-(&cmtproto.Commit{}).Size(), commitBytes(setOf(keyType)), keyType)
	}
}

func TestATinyBlockHasNoRoom(t *testing.T) {
	state := sm.State{Validators: setOf("ed25519"), LastValidators: setOf("ml_dsa_65")}
	for maxBytes, room := range map[int64]int64{1: 0, 5000: 911, -1: 104_853_511} {
		state.ConsensusParams.Block.MaxBytes = maxBytes
		require.Equal(t, room, Room(state))
	}
}
