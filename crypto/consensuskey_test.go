package crypto

import (
	"testing"

	cmtcrypto "github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/encoding"
	"github.com/cometbft/cometbft/crypto/secp256k1"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestEveryTypeOfConsensusKeyIsParsed(t *testing.T) {
	secp := secp256k1.GenPrivKey().PubKey().Bytes()
	samples := map[string][]byte{
		"ed25519": ed25519.GenPrivKey().PubKey().Bytes(), "secp256k1": secp, "secp256k1eth": secp, "ml_dsa_65": cmtcrypto.CRandBytes(1952),
	}
	for keyType := range types.ABCIPubKeyTypesToNames {
		key, err := ParseConsensusKey(keyType, samples[keyType])
		require.NoError(t, err, keyType)
		require.Equal(t, keyType, key.Type())
		require.Equal(t, samples[keyType], key.Bytes())
		_, err = encoding.PubKeyToProto(key)
		require.NoError(t, err)
		_, err = ParseConsensusKey(keyType, samples[keyType][1:])
		require.Error(t, err, keyType)
	}
	_, err := ParseConsensusKey("rsa", secp)
	require.ErrorContains(t, err, `"rsa"`)
}
