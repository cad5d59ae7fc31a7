package driver

import (
	"bytes"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// This file plays the rig's other validators.

func (r *rig) privateKey(address []byte) crypto.PrivKey {
	return r.keys[slices.IndexFunc(r.keys, func(k crypto.PrivKey) bool { return bytes.Equal(k.PubKey().Address(), address) })]
}

func (r *rig) sign(key crypto.PrivKey, message []byte) []byte {
	signature, err := key.Sign(message)
	require.NoError(r.t, err)
	return signature
}

func (r *rig) signed(vote *types.Vote) *types.Vote {
	vote.Signature = r.sign(r.privateKey(vote.ValidatorAddress), types.VoteSignBytes("rig", vote.ToProto()))
	return vote
}

func (r *rig) open(payload *Payload) *chain.Block {
	block, err := chain.BlockOf(payload)
	require.NoError(r.t, err)
	return block
}

// firstRound returns the round of the next block's commit when all goes well.
func (r *rig) firstRound() int32 {
	if p := r.Progress(); p.Height == p.Origin {
		return origin.RoundOf(p.OriginVersion)
	}
	return 0
}

// commitBy returns a commit of the next block that every validator has signed at a time.
func (r *rig) commitBy(block *chain.Block, round int32, at time.Time) []byte {
	commit := &types.ExtendedCommit{Height: block.Height, Round: round, BlockID: block.ID}
	for i, v := range r.Progress().State.Validators.Validators {
		commit.ExtendedSignatures = append(commit.ExtendedSignatures, r.signed(&types.Vote{
			Type: cmtproto.PrecommitType, Height: block.Height, Round: round, BlockID: block.ID,
			Timestamp: at.UTC(), ValidatorAddress: v.Address, ValidatorIndex: int32(i),
		}).ExtendedCommitSig())
	}
	encoded, err := commit.ToProto().Marshal()
	require.NoError(r.t, err)
	return encoded
}

// finalizeSigned executes a block that comes with its commit.
func (r *rig) finalizeSigned(header *pb.Header, payload *Payload, at time.Time) {
	require.NoError(r.t, r.executeSigned(header, payload, r.commitAt(payload, at)))
}

// commitAt returns nil in pipelined mode.
func (r *rig) commitAt(payload *Payload, at time.Time) []byte {
	if r.config.Pipelined {
		return nil
	}
	return r.commitBy(r.open(payload), r.firstRound(), at)
}

func (r *rig) executeSigned(header *pb.Header, payload *Payload, commit []byte) error {
	r.headers = append(r.headers, header)
	proof := &pb.FinalityProof{Header: header, Certificate: &pb.Certificate{}}
	return r.Execute(r.t.Context(), FinalBlock{Proof: proof, Epoch: r.epoch, Payload: payload, Commit: commit, Ledger: r})
}

// step is commit for a rig of several validators.
func (r *rig) step() *Payload {
	header, payload := r.propose()
	require.NoError(r.t, r.judge(header, payload))
	r.finalizeSigned(header, payload, time.Now())
	return payload
}

// withEvidence returns the payload with other evidence in its block, and other charges.
func (r *rig) withEvidence(payload *Payload, list types.EvidenceList, charged ...*pb.Charge) *Payload {
	honest := r.open(payload)
	block, err := r.Progress().State.MakeBlock(honest.Height, honest.Txs, honest.LastCommit, list, honest.ProposerAddress)
	require.NoError(r.t, err)
	frame, err := chain.FrameOf(block)
	require.NoError(r.t, err)
	return r.rehash(pb.Payload{Txs: payload.Txs, Frame: frame, Charges: charged})
}

func hashOf(fill byte) []byte { return bytes.Repeat([]byte{fill}, 32) }

func idOf(fill byte) types.BlockID {
	return types.BlockID{Hash: hashOf(fill), PartSetHeader: types.PartSetHeader{Total: 1, Hash: hashOf(fill)}}
}

// doubleVoteBy returns evidence against a validator, by its place in the genesis file.
func (r *rig) doubleVoteBy(validator int, height uint64, round uint32) *pb.Evidence {
	key, a, b := r.keys[validator], hashOf(1), hashOf(2)
	return &pb.Evidence{
		Kind: pb.FaultKind_FAULT_KIND_DOUBLE_VOTE, Epoch: r.epoch.Number(), Height: height, Round: round,
		Seat:      uint32(r.epoch.Seat(key.PubKey().Address())),
		FirstHash: a, FirstSignature: r.sign(key, r.epoch.VoteBytes(height, round, a)),
		SecondHash: b, SecondSignature: r.sign(key, r.epoch.VoteBytes(height, round, b)),
	}
}

// cometDoubleVote returns CometBFT's own evidence against a validator at height 1. Its block ids hold parts.
func (r *rig) cometDoubleVote(validator int, round int32, parts []byte) *types.DuplicateVoteEvidence {
	set, err := r.config.States.LoadValidators(1)
	require.NoError(r.t, err)
	address, at := r.keys[validator].PubKey().Address(), r.config.Blocks.LoadBlockMeta(1).Header.Time
	index, _ := set.GetByAddress(address)
	vote := func(fill byte) *types.Vote {
		return r.signed(&types.Vote{
			Type: cmtproto.PrevoteType, Height: 1, Round: round, Timestamp: at, ValidatorAddress: address, ValidatorIndex: index,
			BlockID: types.BlockID{Hash: hashOf(fill), PartSetHeader: types.PartSetHeader{Total: 1, Hash: parts}},
		})
	}
	ev, err := types.NewDuplicateVoteEvidence(vote(1), vote(2), at, set)
	require.NoError(r.t, err)
	return ev
}

func (r *rig) accuse(ev *pb.Evidence) bool {
	fresh, err := r.AddEvidence(r, ev)
	require.NoError(r.t, err)
	return fresh
}

// told returns the power of each validator that the application was told to punish.
func (f *flaky) told() (powers []int64) {
	for _, m := range f.misbehavior {
		powers = append(powers, m.Validator.Power)
	}
	return powers
}
