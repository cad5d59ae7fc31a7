package guardian

import (
	"fmt"
	"regexp"

	"github.com/cometbft/cometbft/crypto"
)

// Every domain starts with "linsbft/". What CometBFT signs starts with a length and
// then the tag of a field below 5, and the "i" is neither such a tag nor, after an
// "l", part of the length. So nothing in a domain passes for a vote, proposal or extension.
var (
	consensusDomain = regexp.MustCompile(`^linsbft/[0-9]{1,4}/`)
	networkDomain   = regexp.MustCompile(`^linsbft/(seal|announcement)/`)
)

// Signer signs the messages of one domain, and no others. It is safe for concurrent use.
type Signer struct {
	key    crypto.PrivKey
	pubKey crypto.PubKey
	domain *regexp.Regexp
}

// Consensus returns the signer of votes, proposals, State and DKG messages. The
// state machine checks their rules, and its journal stores them before they leave.
func (g *Guardian) Consensus() *Signer { return g.signer(consensusDomain) }

// Network returns the signer of seals and announcements.
func (g *Guardian) Network() *Signer { return g.signer(networkDomain) }

func (g *Guardian) signer(domain *regexp.Regexp) *Signer {
	return &Signer{key: g.file.Key.PrivKey, pubKey: g.pubKey, domain: domain}
}

// PubKey returns the key that verifies the signatures.
func (s *Signer) PubKey() crypto.PubKey { return s.pubKey }

// Sign signs a message that starts with the domain's tag.
func (s *Signer) Sign(msg []byte) ([]byte, error) {
	if !s.domain.Match(msg) {
		return nil, fmt.Errorf("refusing to sign %.24q, which is outside the domain %s", msg, s.domain)
	}
	return s.key.Sign(msg)
}
