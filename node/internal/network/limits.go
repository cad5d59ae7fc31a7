package network

import (
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/cosmos/gogoproto/proto"

	"github.com/linsbft/linsbft/internal/limits"
)

// wireVersion is the version of the messages in proto/linsbft/network.
const wireVersion = 2

// Channel is a class of traffic, with its own queue and size limit on each link.
type Channel byte

const (
	// Consensus carries small messages ahead of everything else.
	Consensus Channel = iota
	// Sync carries blocks and payloads. It is never relayed.
	Sync
	// Txs carries transactions.
	Txs

	channelCount = 3
)

// The largest body on each channel.
const (
	MaxConsensusBytes = 4 << 20
	MaxSyncBytes      = limits.MaxPacketBytes
	MaxTxsBytes       = 32 << 20
)

// controlID is the switch's id for the control channel. CometBFT's ids end at 0x61.
const controlID = 0x70

// tlsID is no channel. A node lists it among its channels to say that it goes on in TLS, as tlspeer frames it.
const tlsID = 0x7f

// channelSpec holds a channel's limits.
type channelSpec struct {
	id      byte
	maxBody int
	// queueBytes is the backlog from one source at which a link takes no more from it.
	queueBytes int
	// CometBFT's connection shares a link in proportion to priority. libp2p orders by it, from 1 to 10.
	tcpPriority, libp2pPriority int

	// guest is set for a channel of one of CometBFT's reactors, and message is the type of its bodies.
	guest   *guest
	message proto.Message
	// answers says that a body in pieces is wanted only from a peer that was asked.
	answers bool
}

func (n *Network) spec(ch Channel) *channelSpec {
	if ch < channelCount {
		return &channels[ch]
	}
	return &n.guestChannels[ch-channelCount]
}

var channels = [channelCount]channelSpec{
	Consensus: {id: 0x71, maxBody: MaxConsensusBytes, queueBytes: 8 << 20, tcpPriority: 1000, libp2pPriority: 9},
	Sync:      {id: 0x72, maxBody: MaxSyncBytes, queueBytes: 32 << 20, tcpPriority: 10, libp2pPriority: 5},
	Txs:       {id: 0x73, maxBody: MaxTxsBytes, queueBytes: 8 << 20, tcpPriority: 5, libp2pPriority: 4},
}

const (
	// pieceBytes is the most of a body that one frame holds. It is small because a vote may wait behind
	// one, and a connection buffers them outside the budget. A full batch still fits.
	pieceBytes = 32 << 10
	// frameOverhead covers a frame's other fields on the wire, and its bookkeeping in a queue.
	frameOverhead = 128
	// maxRelayQueueBytes bounds what all other peers together can queue on one channel of a link.
	maxRelayQueueBytes = 32 << 20

	maxControlBytes = 64 << 10
	// fullUpdateBytes leaves room for one more route and announcement.
	fullUpdateBytes           = maxControlBytes - 8<<10
	maxRoutesPerUpdate        = 2048
	maxAnnouncementsPerUpdate = 32
	maxGenesisParamsBytes     = 16 << 10
	// maxHeardRoutes leaves room for an old and a new set of CometBFT's largest size.
	maxHeardRoutes = 2 * types.MaxVotesCount
	// maxStrangerRoutes is how many more routes than there are validators are kept from a stranger.
	maxStrangerRoutes = 2 * limits.MaxSeats

	// maxCost bounds a path. Each link costs at least 1, so it bounds hops too.
	maxCost = 64
	// maxTwins is how many processes that hold one key are treated as that validator.
	maxTwins = 4
	// validatorSlots is the room for inbound connections beyond max_num_inbound_peers.
	validatorSlots = 1024

	// Relay budgets for each peer. A frame counts as at least minRelayCharge,
	// since a short one costs as much to check and pass on.
	relayBytesPerSecond         = 32 << 20
	strangerRelayBytesPerSecond = 2 << 20
	relayBurstSeconds           = 4
	minRelayCharge              = 1 << 10
)

const (
	// maintenanceInterval is the least time between two looks at the routes and the peers to dial.
	maintenanceInterval = 100 * time.Millisecond
	helloTimeout        = 10 * time.Second
	// At most one peer in each patrolInterval gets a message that holds nothing
	// but the height, and only after heightSilence without another.
	patrolInterval = 2 * time.Second
	heightSilence  = 10 * time.Second
)
