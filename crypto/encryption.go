package crypto

import (
	"fmt"
	"io"

	"github.com/drand/kyber"
	"github.com/drand/kyber/group/edwards25519"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/proof"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

const (
	// An encryption secret is a version byte and then random bytes.
	secretVersion = 1
	entropyBytes  = 32
)

// exchange is the group of the encryption keys, whatever the signing curve.
var exchange kyber.Group = new(edwards25519.Curve)

// NewEncryptionSecret makes a secret for DKGConfig.Secrets. Together with the
// chain it yields the member's share, so store it as you would the share.
func NewEncryptionSecret(rand io.Reader) ([]byte, error) {
	entropy, err := readEntropy(rand)
	if err != nil {
		return nil, err
	}
	return append([]byte{secretVersion}, entropy...), nil
}

// EncryptionKeyOf returns a secret's public key, as DKG.EncryptionKeys shows it.
func EncryptionKeyOf(secret []byte) ([]byte, error) {
	pair, err := parseSecret(secret)
	if err != nil {
		return nil, err
	}
	return curve.Encode(pair.key), nil
}

func readEntropy(rand io.Reader) ([]byte, error) {
	entropy := make([]byte, entropyBytes)
	if _, err := io.ReadFull(rand, entropy); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	return entropy, nil
}

// keyPair is a secret of the exchange group with its public key.
type keyPair struct {
	secret kyber.Scalar
	key    kyber.Point
}

func deriveKeyPair(entropy transcript.Transcript) keyPair {
	secret := entropy.Scalar(exchange)
	return keyPair{secret: secret, key: exchange.Point().Mul(secret, nil)}
}

func parseSecret(secret []byte) (keyPair, error) {
	if len(secret) != 1+entropyBytes {
		return keyPair{}, fmt.Errorf("encryption secret has %d bytes, want %d", len(secret), 1+entropyBytes)
	}
	if secret[0] != secretVersion {
		return keyPair{}, fmt.Errorf("encryption secret has version %d, want %d", secret[0], secretVersion)
	}
	return deriveKeyPair(transcript.New("linsbft/encryption-secret").Bytes(secret)), nil
}

// publish returns the key with a proof, good only in scope, of knowing its secret.
func (p keyPair) publish(scope transcript.Transcript) *cryptov1.EncryptionKey {
	return &cryptov1.EncryptionKey{
		Key:   curve.Encode(p.key),
		Proof: proof.Prove(exchange, scope, p.secret, proof.Key(exchange, p.key)),
	}
}

// decodeProvenKey checks what publish made.
func decodeProvenKey(scope transcript.Transcript, encoded, possession []byte) (kyber.Point, error) {
	key, err := curve.DecodeSubgroupPoint(exchange, encoded)
	if err == nil {
		err = proof.Verify(exchange, scope, possession, proof.Key(exchange, key))
	}
	if err != nil {
		return nil, fmt.Errorf("encryption key: %w", err)
	}
	return key, nil
}
