package network

import (
	"errors"

	"github.com/cometbft/cometbft/crypto"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

var (
	errRekeyed = errors.New("this node's voting key has changed")
	errRetired = errors.New("its voting key is no longer in force")
)

// VotingKeys judges the signatures that voting keys make for validators. It must not call the network.
type VotingKeys interface {
	Verify(owner crypto.PubKey, msg, signature []byte) bool
	// Retired reports a signature that is good, but by a key that no longer counts.
	Retired(validator, signature []byte) bool
}

// changingSigner is a [Signer] that may have no key. [Network.Rekey] follows each change.
type changingSigner interface{ CanSign() bool }

// owner is a validator's key that also takes its voting keys' signatures.
type owner struct {
	crypto.PubKey
	keys VotingKeys
}

func (o owner) VerifySignature(msg, signature []byte) bool {
	return o.PubKey.VerifySignature(msg, signature) || o.keys != nil && o.keys.Verify(o.PubKey, msg, signature)
}

func (n *Network) owner(key crypto.PubKey) crypto.PubKey { return owner{key, n.config.VotingKeys} }

func (n *Network) retired(validator, signature []byte) bool {
	return n.config.VotingKeys != nil && n.config.VotingKeys.Retired(validator, signature)
}

func (n *Network) retiredAnnouncement(a *pb.Announcement) bool {
	return a != nil && n.retired(a.Validator, a.Signature)
}

// signs reports whether this node's hello proves a validator's key.
func (n *Network) signs() bool { return n.hello.Load().GetAnnouncement() != nil }

// Rekey reconnects to every peer, since a peer learns only from the hello whose node this is.
func (n *Network) Rekey() error {
	hello, err := n.makeHello()
	if err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hello.Store(&hello)
	for _, c := range n.connections {
		c.close(errRekeyed)
	}
	return nil
}

// forgetRetired keeps whoever holds a replaced key from being sent its validator's messages. The caller holds mu for writing.
func (n *Network) forgetRetired() {
	for _, l := range n.table.links {
		if n.retiredAnnouncement(l.announcement) {
			l.conn.close(errRetired)
		}
	}
	for validator, r := range n.table.routes {
		if n.retiredAnnouncement(r.announcement) {
			r.announcement = nil
			n.table.changed(validator)
		}
	}
}

// takesOwn reports whether a peer may be sent a frame of this node's. One that
// had a hello without the validator's key would take its name for a forgery.
func (l *link) takesOwn(frame *pb.Frame) bool {
	return len(frame.Origin) == 0 || !l.conn.anonymous.Load()
}
