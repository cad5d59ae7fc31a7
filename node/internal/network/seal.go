package network

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// A consensus frame that may be relayed names its author in Origin, and its body
// ends in a seal: the author's signature and that signature's length. Each relay
// checks the seal. So a broken one is the last hop's fault and bad content is the
// author's: nobody can hide behind a relay, or get an honest relay dropped.
const (
	sealLengthBytes = 2
	// maxSealBytes leaves room for the largest consensus key type, ML-DSA-65.
	maxSealBytes = 4096 + sealLengthBytes
)

func sealSignBytes(chainID string, to, content []byte) []byte {
	signed := []byte(sealDomain)
	for _, field := range []string{chainID, string(to)} {
		signed = binary.AppendUvarint(signed, uint64(len(field)))
		signed = append(signed, field...)
	}
	digest := sha256.Sum256(content)
	return append(signed, digest[:]...)
}

// seal returns a frame by this node's validator key, for one validator or, if to is nil, for all.
func (n *Network) seal(to, content []byte) (*pb.Frame, error) {
	signature, err := n.config.ValidatorKey.Sign(sealSignBytes(n.config.ChainID, to, content))
	if err != nil {
		return nil, fmt.Errorf("sealing a message: %w", err)
	}
	body := slices.Concat(content, signature, binary.BigEndian.AppendUint16(nil, uint16(len(signature))))
	return &pb.Frame{Body: body, To: to, Origin: n.self[:]}, nil
}

func isSealed(ch Channel, frame *pb.Frame) bool { return ch == Consensus && len(frame.Origin) > 0 }

// unseal splits a frame's body. One that needs no seal has no signature.
func unseal(ch Channel, frame *pb.Frame) (content, signature []byte, err error) {
	if !isSealed(ch, frame) {
		return frame.Body, nil, nil
	}
	if end := len(frame.Body) - sealLengthBytes; end >= 0 {
		if start := end - int(binary.BigEndian.Uint16(frame.Body[end:])); start >= 0 {
			return frame.Body[:start:start], frame.Body[start:end], nil
		}
	}
	return nil, nil, errors.New("a message has no seal")
}

func (n *Network) checkSeal(author crypto.PubKey, frame *pb.Frame, content, signature []byte) error {
	if !n.owner(author).VerifySignature(sealSignBytes(n.config.ChainID, frame.To, content), signature) {
		return fmt.Errorf("it passed on a message that validator %X did not seal", frame.Origin)
	}
	return nil
}

// Blame punishes the author of a bad consensus message. A peer is dropped. A validator
// behind a relay has its messages neither read nor passed on for as long as a ban would last.
func (n *Network) Blame(m Message, reason error) {
	if !m.Relayed {
		n.Drop(m.Peer, reason)
		return
	}
	n.mu.Lock()
	r, now := n.table.routes[m.author], time.Now()
	muting := r != nil && now.After(r.mutedUntil)
	if muting {
		r.mutedUntil = now.Add(trustedBanTime)
	}
	n.mu.Unlock()
	if muting {
		n.logger.Info("Ignoring a validator's relayed messages for a while", "validator", crypto.Address(m.author[:]), "reason", reason)
	}
}
