package consensus

import (
	"encoding/binary"
	"fmt"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	hashBytes = 32
	// maxSignatureBytes leaves room for the largest consensus key type, ML-DSA-65.
	maxSignatureBytes = 4096
	// maxShareBytes is for each share that a member holds.
	maxShareBytes = 256
)

// Each domain ends in a zero byte, so that none is the start of another.
const (
	headerDomain       = "linsbft/1/header\x00"
	bodyDomain         = "linsbft/1/body\x00"
	voteDomain         = "linsbft/1/vote\x00"
	proposalDomain     = "linsbft/1/proposal\x00"
	stateDomain        = "linsbft/1/state\x00"
	contributionDomain = "linsbft/1/contribution\x00"
	powersDomain       = "linsbft/2/powers\x00"
)

type marshaler interface {
	Marshal() ([]byte, error)
}

func encode(m marshaler) []byte {
	bytes, err := m.Marshal()
	if err != nil {
		panic(fmt.Sprintf("generated code failed to encode %T: %v", m, err))
	}
	return bytes
}

// HashHeader returns a block's hash. It covers the parent's certificate (rule 2).
func HashHeader(h *pb.Header) []byte {
	return crypto.Keccak([]byte(headerDomain), encode(h))
}

// emptyBodyHash serves nearly every block.
var emptyBodyHash = string(crypto.Keccak([]byte(bodyDomain)))

func hashBody(b *pb.Body) []byte {
	if b.Size() == 0 {
		return []byte(emptyBodyHash)
	}
	return crypto.Keccak([]byte(bodyDomain), encode(b))
}

// signBytes binds content to its domain, chain and epoch. The hash of the
// epoch's opening block keeps apart chains that share an id, as after a swap.
func (e *Epoch) signBytes(domain string, height uint64, round uint32, content []byte) []byte {
	out := make([]byte, 0, len(domain)+len(e.chain.ID)+24+len(e.id)+len(content))
	out = append(out, domain...)
	out = binary.BigEndian.AppendUint32(out, uint32(len(e.chain.ID)))
	out = append(out, e.chain.ID...)
	out = append(out, e.id...)
	out = binary.BigEndian.AppendUint64(out, e.Number())
	out = binary.BigEndian.AppendUint64(out, height)
	out = binary.BigEndian.AppendUint32(out, round)
	return append(out, content...)
}

// VoteBytes returns what a vote, and so a certificate, signs (rule 1).
func (e *Epoch) VoteBytes(height uint64, round uint32, blockHash []byte) []byte {
	return e.signBytes(voteDomain, height, round, blockHash)
}

// ProposalBytes returns what a leader signs to propose a block.
func (e *Epoch) ProposalBytes(height uint64, round uint32, blockHash []byte) []byte {
	return e.signBytes(proposalDomain, height, round, blockHash)
}

// StateBytes returns what a member signs to send a State message.
func (e *Epoch) StateBytes(s *pb.State) []byte {
	unsigned := *s
	unsigned.Signature = nil
	return e.signBytes(stateDomain, 0, 0, encode(&unsigned))
}

func (e *Epoch) contributionBytes(body []byte) []byte {
	return e.signBytes(contributionDomain, 0, 0, crypto.Keccak(body))
}

// checkSignature checks a signature by the member in a seat, or by its voting key.
func (e *Epoch) checkSignature(seat uint32, msg, signature []byte) error {
	if seat >= uint32(len(e.keys)) {
		return fmt.Errorf("seat %d is outside the committee of %d", seat, len(e.keys))
	}
	if e.keys[seat].VerifySignature(msg, signature) {
		return nil
	}
	if d := Delegated(signature); e.AcceptsVotingKey(int(seat), d.GetKey()) && VerifyDelegated(d, msg) {
		return nil
	}
	return fmt.Errorf("bad signature by seat %d", seat)
}
