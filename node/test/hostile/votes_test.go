package hostile

import (
	"bytes"
	"slices"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var voteMutations = []mutation{
	{name: "repeated messages", run: func(e *episode) {
		e.intercept(20, anyMessage, func(m message) { e.send(m.channel, m.body, slices.Repeat(honest, 1+e.rand.IntN(4))...) })
	}},
	{name: "withheld messages", run: func(e *episode) { e.intercept(6, anyMessage, func(message) {}) }},
	{name: "messages for some", run: func(e *episode) {
		some := e.some()
		e.intercept(6, func(m message) bool { return !slices.Contains(some, m.to) }, func(message) {})
	}},
	{name: "two votes", run: voteTwice},
	{name: "a padded vote", run: func(e *episode) {
		e.dropped(func() {
			e.intercept(1, isVote, func(m message) {
				v := m.vote()
				v.Signature = append(v.Signature, make([]byte, limits.MaxSignatureBytes-len(v.Signature)+e.rand.IntN(2))...)
				e.tell(&pb.Message{Sum: &pb.Message_Vote{Vote: v}}, m.to)
			})
		})
	}},

	{name: "two precommits", only: home.Compatible, run: func(e *episode) { e.charged(e.precommitTwice) }},
	{name: "two precommits and two votes", only: home.Compatible, run: func(e *episode) {
		e.charged(func() int64 {
			height := e.precommitTwice()
			for range 4 {
				e.accuse(e.scene().doubleVote(), honest...)
				e.awaitHeight(e.judge.now().height() + 1)
			}
			return height
		})
	}},
	{name: "an extension too long", only: home.Compatible, run: func(e *episode) {
		e.dropped(func() { e.extend(limits.MaxExtensionBytes(faulty+1) + 1) })
	}},
	{name: "precommits in many rounds", only: home.Compatible, run: precommitInManyRounds},
	{name: "a withheld commit", only: home.Compatible, run: withholdCommit},
	{name: "withheld finality", only: home.Compatible, run: withholdFinality},
	{name: "a commit full of signatures", run: func(e *episode) { e.dropped(e.sendPaddedCommit) }},
}

func anyMessage(message) bool    { return true }
func isCommit(m message) bool    { return m.packet.GetCommit() != nil }
func isVote(m message) bool      { return len(m.vote().GetBlockHash()) > 0 }
func isPrecommit(m message) bool { return m.packet.GetPrecommit() != nil }

func voteTwice(e *episode) {
	e.charged(func() int64 {
		height := e.judge.now().height()
		e.intercept(1, isVote, func(m message) {
			e.tell(e.voteFor(e.awaitEpoch(m.vote().Epoch), *m.vote(), e.randomHash()), m.to)
			e.pass(m)
		})
		return height
	})
}

// changePrecommit signs a changed copy of the faulty node's next precommit, and returns both.
func (e *episode) changePrecommit(change func(*cmtproto.Vote)) (original message, changed []byte) {
	e.intercept(1, isPrecommit, func(m message) { original = m })
	var vote cmtproto.Vote
	require.NoError(e.t, vote.Unmarshal(original.packet.GetPrecommit()))
	change(&vote)
	return original, e.signPrecommit(&vote)
}

func (e *episode) signPrecommit(vote *cmtproto.Vote) []byte {
	vote.Signature = e.sign(types.VoteSignBytes(e.genesis.Doc.ChainID, vote))
	vote.ExtensionSignature = e.sign(types.VoteExtensionSignBytes(e.genesis.Doc.ChainID, vote))
	return encode(&nodepb.Packet{Sum: &nodepb.Packet_Precommit{Precommit: encode(vote)}})
}

func (e *episode) precommitTwice() (height int64) {
	first, second := e.changePrecommit(func(v *cmtproto.Vote) { height, v.BlockID.Hash = v.Height, e.randomHash() })
	e.send(network.Consensus, first.body, honest...)
	e.send(network.Consensus, second, e.some()...)
	return height
}

// precommitInManyRounds names another block in each round, which is no provable fault.
func precommitInManyRounds(e *episode) {
	_, first := e.changePrecommit(func(*cmtproto.Vote) {})
	var vote cmtproto.Vote
	require.NoError(e.t, vote.Unmarshal(decodePacket(network.Consensus, first).GetPrecommit()))
	for range 50 {
		vote.Round, vote.BlockID.Hash = vote.Round+20, e.randomHash()
		e.send(network.Consensus, e.signPrecommit(&vote), honest...)
	}
}

// withholdCommit collects the early precommits and lets nobody have the commit, so the others must make their own.
func withholdCommit(e *episode) {
	before := e.madeAgain.Load()
	e.withhold(isCommit, "a commit of the final round", func() bool { return e.madeAgain.Load() > before })
}

// withholdFinality tells nobody of a carrier's certificate. So only a precommit that goes beside the vote reaches the seat.
func withholdFinality(e *episode) {
	tells := func(m message) bool {
		return isCommit(m) || m.packet.GetConsensus().GetCertificate() != nil || len(m.proposal().GetBlock().GetHeader().GetPayloadHash()) > 0
	}
	after := e.judge.now().height() + 3
	e.withhold(tells, "an early precommit", func() bool { return e.precommitted.Load() > after })
}

// withhold drops the faulty node's messages that match, until done holds.
func (e *episode) withhold(match func(message) bool, what string, done func() bool) {
	drop := func() {
		for len(e.held) > 0 {
			<-e.held
		}
	}
	e.locked(func() { e.holds = match })
	e.await(what, func() bool { drop(); return done() })
	e.locked(func() { e.holds = nil })
	drop()
}

func (e *episode) extend(size int) {
	_, extended := e.changePrecommit(func(v *cmtproto.Vote) { v.Extension = make([]byte, size) })
	e.send(network.Consensus, extended, honest...)
}

func extendLongest(e *episode) {
	longest := limits.MaxExtensionBytes(faulty + 1)
	e.until(func() bool {
		e.extend(longest)
		return e.soon(func(t tally) bool { return t.longestExtension == longest })
	})
}

// sendPaddedCommit sends two bytes for each of a million signatures.
func (e *episode) sendPaddedCommit() {
	hash := e.randomHash()
	commit := encode(&cmtproto.ExtendedCommit{
		Height: e.judge.now().height() + 1, BlockID: cmtproto.BlockID{Hash: hash, PartSetHeader: cmtproto.PartSetHeader{Total: 1, Hash: hash}},
	})
	commit = append(commit, bytes.Repeat([]byte{4<<3 | 2, 0}, 1<<20)...)
	e.send(network.Consensus, encode(&nodepb.Packet{Sum: &nodepb.Packet_Commit{Commit: commit}}), e.victim())
}
