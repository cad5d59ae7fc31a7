package network

import (
	"bytes"

	"github.com/cometbft/cometbft/crypto"
)

// The domain tags keep the network's signatures apart from all else that a validator key signs.
const (
	sealDomain         = "linsbft/seal/v1"
	announcementDomain = "linsbft/announcement/v1"
)

// Signer is a validator's key, or a guardian of it. Sign is called from several goroutines
// at once, on the path of each proposal, and only with messages that pass [Signs].
type Signer interface {
	PubKey() crypto.PubKey
	Sign(msg []byte) ([]byte, error)
}

// Signs reports whether msg starts with one of the network's domain tags.
func Signs(msg []byte) bool {
	return bytes.HasPrefix(msg, []byte(sealDomain)) || bytes.HasPrefix(msg, []byte(announcementDomain))
}
