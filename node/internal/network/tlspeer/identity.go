package tlspeer

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"

	"github.com/cometbft/cometbft/crypto"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
)

// Identity is a node key in the form that TLS takes.
type Identity struct{ certificate tls.Certificate }

// NewIdentity wraps a node key in a certificate, of which only the key counts.
func NewIdentity(nodeKey crypto.PrivKey) (*Identity, error) {
	if nodeKey.Type() != cmted25519.KeyType || len(nodeKey.Bytes()) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("the node key is of type %s, but peers accept only %s", nodeKey.Type(), cmted25519.KeyType)
	}
	key, template := ed25519.PrivateKey(nodeKey.Bytes()), &x509.Certificate{SerialNumber: big.NewInt(1)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("making a certificate for the node key: %w", err)
	}
	return &Identity{tls.Certificate{Certificate: [][]byte{encoded}, PrivateKey: key}}, nil
}

// towards returns the settings, for either side, of a connection to one node.
func (i *Identity) towards(id p2p.ID) *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{i.certificate},
		// No authority vouches for a node. TLS still makes each side prove the key that it shows.
		InsecureSkipVerify:          true,
		ClientAuth:                  tls.RequireAnyClientCert,
		VerifyConnection:            func(state tls.ConnectionState) error { return checkKey(state.PeerCertificates, id) },
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}
}

func checkKey(chain []*x509.Certificate, id p2p.ID) error {
	if len(chain) != 1 {
		return fmt.Errorf("it shows %d certificates, not one", len(chain))
	}
	key, ok := chain[0].PublicKey.(ed25519.PublicKey)
	if !ok {
		return errors.New("its certificate does not hold an Ed25519 key")
	}
	if shown := p2p.PubKeyToID(cmted25519.PubKey(key)); shown != id {
		return fmt.Errorf("it shows the key of node %s, not of %s", shown, id)
	}
	return nil
}
