package consensus

import (
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Peer names the neighbour that delivered a message, who may only have relayed it.
type Peer string

// Output is what the host must do. If Voting is set, it first syncs that to its
// journal, with all Certified and Voted so far, and stops for good if that fails
// (rule 6). Only then may it perform the rest.
type Output struct {
	// Certified lists blocks that gained a certificate, in order.
	Certified []*pb.ChainEntry
	// Voted lists blocks voted for. Their payloads go into the journal too.
	Voted  []*pb.Block
	Voting *pb.VotingState

	// Final lists the blocks that became final, in order.
	Final []Final
	Send  []Envelope
	// Locks lists the payloads that may be precommitted before they are final.
	Locks []Lock
	Fetch []Fetch
	// Validate lists blocks to answer for with [Machine.Validated].
	Validate []Validation
	// Build, if set, asks for the content of a child of this block: answer with [Machine.Built].
	Build    *pb.Header
	Evidence []*pb.Evidence
	// Stalled says that another round of a long-stalled height has begun or is overdue.
	Stalled bool
	// Err, if set, is why the node must stop instead of doing any of the above.
	Err error
}

// Final is a final block with its proof.
type Final struct {
	Block *pb.Block
	Proof *pb.FinalityProof
	// Epoch is the epoch in force after the block.
	Epoch *Epoch
}

// Envelope is a message for one validator, or for every other node if To is nil.
type Envelope struct {
	To      []byte
	Message *pb.Message
}

// Fetch asks the host to send a request to a peer and to pass on the answer.
type Fetch struct {
	Peer    Peer
	Request *pb.ChainRequest
}

// Validation asks the host to get hold of a block's payload.
type Validation struct {
	Hash       []byte
	Header     *pb.Header
	Attachment []byte
	Peer       Peer
	// Judge also asks whether the payload, execution result, power changes, and next
	// committee and rules are right. The block is then a child of the machine's tip.
	Judge bool
}

// Content is the host's part of a new block. A carrier has no payload hash.
type Content struct {
	PayloadHash []byte
	Attachment  []byte
	Execution   *pb.Execution
	// NextCommittee closes the epoch. The machine adds the encryption keys, and
	// the voting keys of members that come with no new one: see [Epoch.CheckOffer].
	NextCommittee []*pb.Member
	// NextRules goes with NextCommittee. Nil keeps this epoch's.
	NextRules *pb.Rules
	// PowerChanges goes with a payload, and counts from two heights on: see [Epoch.Admits].
	PowerChanges []*pb.PowerChange
}

// Entries returns the block as part of a [pb.Chain]. The last final block of an
// answer brings its own certificate. A closing block brings the child that
// proves it final, since the next epoch's blocks do not descend from that child.
func (f Final) Entries(last bool) []*pb.ChainEntry {
	entry := &pb.ChainEntry{Block: f.Block}
	if Closes(f.Block.Header) {
		return []*pb.ChainEntry{entry, {Block: &pb.Block{Header: f.Proof.Child}, Certificate: f.Proof.Certificate}}
	}
	if last {
		entry.Certificate = f.Proof.Child.ParentCertificate
	}
	return []*pb.ChainEntry{entry}
}
