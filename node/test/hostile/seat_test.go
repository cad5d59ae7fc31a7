package hostile

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/p2p"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/precommit"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/node/internal/network"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var (
	honest   = []int{0, 1, 2}
	channels = []network.Channel{network.Consensus, network.Sync, network.Txs}
)

// seat is the faulty validator. An ordinary node makes its valid messages, but that node's
// only peers are stand-ins for the others. The seat passes on what they get, or holds it back:
//
//	faulty node ── stand-in for node i ── seat ── front ── node i
//
// The front proves the faulty key. It comes back under a new id when it is dropped, which ends its ban.
type seat struct {
	*cluster
	standIns [nodeCount]*network.Network
	front    atomic.Pointer[front]
	// reaches lists the nodes that the front dials.
	reaches []int
	held    chan message
	retired sync.WaitGroup
	// precommitted is the latest height of an honest precommit below the final round that has reached the seat.
	precommitted atomic.Int64
	// madeAgain counts the commits of the final round that honest nodes have sent it.
	madeAgain atomic.Int64

	mu sync.Mutex
	// holds picks the messages to hold back, or is nil.
	holds func(message) bool
	// heldBlocks says of each proposal whether it was held back, so that all its copies fare alike.
	heldBlocks map[string]bool
	// ownVotes holds the faulty node's votes for blocks that were held back.
	ownVotes map[string]message
	// answers replaces the faulty node's answer to a request for a payload. A nil entry gives none.
	answers map[string]*pb.Payload
	// The latest of each kind that has passed.
	status         []byte
	honestProposal *pb.Proposal
	charge         *pb.Charge
}

// message is on its way from the faulty node. On the channel for transactions it has no packet.
type message struct {
	to      int
	channel network.Channel
	body    []byte
	packet  *nodepb.Packet
}

func (m message) proposal() *pb.Proposal { return m.packet.GetConsensus().GetProposal() }
func (m message) vote() *pb.Vote         { return m.packet.GetConsensus().GetVote() }

func decodePacket(channel network.Channel, body []byte) *nodepb.Packet {
	packet := &nodepb.Packet{}
	if channel == network.Txs || packet.Unmarshal(body) != nil {
		return nil
	}
	return packet
}

func newSeat(c *cluster) *seat {
	s := &seat{
		cluster: c, reaches: honest, held: make(chan message, 256),
		heldBlocks: map[string]bool{}, ownVotes: map[string]message{}, answers: map[string]*pb.Payload{},
	}
	for _, i := range append(slices.Clone(honest), late) {
		s.standIns[i] = s.newNetwork(c.members[i].key, []int{faulty})
		for _, channel := range channels {
			s.standIns[i].Handle(channel, inward{s, i, channel})
		}
	}
	c.t.Cleanup(s.leave)
	s.rejoin()
	for _, standIn := range s.standIns {
		if standIn != nil {
			require.NoError(c.t, standIn.Start())
		}
	}
	return s
}

func (s *seat) newNetwork(key crypto.PrivKey, peers []int) *network.Network {
	conf := cfg.DefaultConfig().SetRoot(s.members[faulty].conf.RootDir)
	confine(conf, "127.0.0.1:0")
	conf.P2P.PersistentPeers = s.addresses(peers...)
	n, err := network.New(network.Config{
		Node: conf, NodeKey: &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}, ValidatorKey: key,
		ChainID: s.genesis.Doc.ChainID, GenesisParams: s.genesis.Params.String(),
	})
	require.NoError(s.t, err)
	for _, i := range peers {
		n.Expect(s.judge.ids[i])
	}
	return n
}

// front is the seat's present connection to the honest nodes.
type front struct {
	*network.Network
	broken atomic.Bool
}

func (s *seat) rejoin() {
	f := &front{Network: s.newNetwork(s.members[faulty].key, s.reaches)}
	for _, channel := range channels {
		f.Handle(channel, outward{s, f, channel})
	}
	if old := s.front.Swap(f); old != nil {
		s.retired.Go(old.Stop)
	}
	require.NoError(s.t, f.Start())
}

// connected reports whether the front has all its links, and replaces one that has lost any.
func (s *seat) connected() bool {
	f := s.front.Load()
	if f.broken.Load() && len(s.reaches) > 0 {
		s.rejoin()
		return false
	}
	return len(f.Peers()) == len(s.reaches)
}

// leave takes the seat off the network for good.
func (s *seat) leave() {
	s.reaches = nil
	for _, n := range append(s.standIns[:], s.front.Load().Network) {
		if n != nil {
			s.retired.Go(n.Stop)
		}
	}
	s.retired.Wait()
}

func (s *seat) locked(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	work()
}

func (s *seat) pass(m message) { s.front.Load().SendPeer(s.judge.ids[m.to], m.channel, m.body) }

func (s *seat) send(channel network.Channel, body []byte, to ...int) {
	for _, i := range to {
		s.pass(message{to: i, channel: channel, body: body})
	}
}

// inward hears what the faulty node sends to one stand-in.
type inward struct {
	*seat
	to      int
	channel network.Channel
}

func (inward) PeerUp(p2p.ID)   {}
func (inward) PeerDown(p2p.ID) {}

func (h inward) Receive(received network.Message) {
	m := message{h.to, h.channel, slices.Clone(received.Body), decodePacket(h.channel, received.Body)}
	if !h.holdBack(m) {
		h.pass(m)
	}
}

func blockKey(round uint32, hash []byte) string { return fmt.Sprintf("%d/%x", round, hash) }

func (s *seat) holdBack(m message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.packet.GetStatus() != nil {
		s.status = m.body
	}
	if v := m.vote(); v != nil && s.heldBlocks[blockKey(v.Round, v.BlockHash)] {
		s.ownVotes[blockKey(v.Round, v.BlockHash)] = m
		return true
	}
	p := m.proposal()
	if p == nil {
		return s.offer(m)
	}
	key := blockKey(p.Round, consensus.HashHeader(p.Block.Header))
	if _, decided := s.heldBlocks[key]; !decided {
		s.heldBlocks[key] = s.offer(m)
	}
	return s.heldBlocks[key]
}

// offer hands a message to the test if that wants it. The caller holds mu.
func (s *seat) offer(m message) bool {
	if s.holds == nil || !s.holds(m) {
		return false
	}
	select {
	case s.held <- m:
		return true
	default:
		return false
	}
}

// outward hears what honest nodes send to a front.
type outward struct {
	*seat
	own     *front
	channel network.Channel
}

func (h outward) PeerDown(p2p.ID) { h.own.broken.Store(true) }

func (h outward) PeerUp(id p2p.ID) {
	var status []byte
	if h.locked(func() { status = h.status }); status != nil && h.channel == network.Consensus {
		h.own.SendPeer(id, network.Consensus, status)
	}
}

func (h outward) Receive(received network.Message) {
	from, packet := slices.Index(h.judge.ids, received.Peer), decodePacket(h.channel, received.Body)
	if request := packet.GetPayloadRequest(); request != nil && h.answer(from, request) {
		return
	}
	if p := packet.GetConsensus().GetProposal(); p != nil {
		h.overhear(from, p)
	}
	if vote, err := precommit.DecodeVote(packet.GetPrecommit()); err == nil && vote.Height > 0 && vote.Round < precommit.FinalRound {
		h.precommitted.Store(vote.Height)
	}
	if commit, err := precommit.DecodeCommit(packet.GetCommit()); err == nil && commit.Round == precommit.FinalRound {
		h.madeAgain.Add(1)
	}
	h.standIns[from].SendPeer(h.judge.ids[faulty], h.channel, slices.Clone(received.Body))
}

// answer reports whether the request is for a payload that the seat has made up.
func (s *seat) answer(to int, request *nodepb.PayloadRequest) (forged bool) {
	var payload *pb.Payload
	if s.locked(func() { payload, forged = s.answers[string(request.Hash)] }); payload != nil {
		response := &nodepb.PayloadResponse{Height: request.Height, Hash: request.Hash, Payload: payload}
		s.send(network.Sync, encode(&nodepb.Packet{Sum: &nodepb.Packet_PayloadResponse{PayloadResponse: response}}), to)
	}
	return forged
}

func (s *seat) overhear(from int, p *pb.Proposal) {
	h := p.Block.Header
	if !bytes.Equal(h.Proposer, s.judge.validators[from]) {
		return
	}
	attachment, err := limits.DecodeAttachment(p.Attachment)
	if err != nil {
		// Such a proposal halts the chain, which would take all of the test's patience to show.
		s.judge.locked(func() { s.judge.find(errUnreadable, "node %d, height %d: %v", from, h.PayloadHeight, err) })
	}
	s.locked(func() {
		if h.ParentCertificate != nil {
			s.honestProposal = p
		}
		if charges := attachment.GetCharges(); len(charges) > 0 {
			s.charge = charges[0]
		}
	})
}
