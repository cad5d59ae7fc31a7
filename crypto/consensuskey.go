package crypto

import (
	"fmt"

	cmtcrypto "github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/encoding"
	cryptoproto "github.com/cometbft/cometbft/proto/tendermint/crypto"
	"google.golang.org/protobuf/encoding/protowire"
)

// keyFields gives each type of key its field in CometBFT's PublicKey message. Going through
// that message reaches just the types that this build's CometBFT has, whichever release it is.
var keyFields = map[string]protowire.Number{"ed25519": 1, "secp256k1": 2, "bls12_381": 3, "ml_dsa_65": 4, "secp256k1eth": 5}

// ParseConsensusKey returns the validator's key that has that Type and those Bytes.
func ParseConsensusKey(keyType string, key []byte) (cmtcrypto.PubKey, error) {
	var wrapped cryptoproto.PublicKey
	if number, known := keyFields[keyType]; known {
		if err := wrapped.Unmarshal(protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), key)); err != nil {
			return nil, err
		}
	}
	if wrapped.Sum == nil {
		return nil, fmt.Errorf("keys of type %.32q are not supported", keyType)
	}
	return encoding.PubKeyFromProto(wrapped)
}
