package network

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/pex"
	"github.com/cometbft/cometbft/version"

	"github.com/linsbft/linsbft/crypto"
	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

var errCometBFTPeer = errors.New("it runs CometBFT, not LinSBFT; all nodes of a chain must run the same engine")

// advertisedAddress is where peers are told to find this node.
func (n *Network) advertisedAddress() string {
	if external := n.config.Node.P2P.ExternalAddress; external != "" {
		return external
	}
	return n.config.Node.P2P.ListenAddress
}

func (n *Network) makeNodeInfo(reactors map[string]p2p.Reactor) (p2p.DefaultNodeInfo, error) {
	info := p2p.DefaultNodeInfo{
		ProtocolVersion: p2p.NewProtocolVersion(version.P2PProtocol, version.BlockProtocol, n.config.AppVersion),
		DefaultNodeID:   n.config.NodeKey.ID(),
		ListenAddr:      n.advertisedAddress(),
		Network:         n.config.ChainID,
		Version:         n.config.Version,
		Moniker:         n.config.Node.Moniker,
		Other:           p2p.DefaultNodeInfoOther{TxIndex: "off", RPCAddress: n.config.Node.RPC.ListenAddress},
	}
	if n.config.TxIndex {
		info.Other.TxIndex = "on"
	}
	if n.discovers() {
		info.Channels = append(info.Channels, pex.PexChannel)
	}
	if !n.libp2p {
		info.Channels = append(info.Channels, tlsID)
	}
	for _, reactor := range reactors {
		for _, channel := range reactor.GetChannels() {
			info.Channels = append(info.Channels, channel.ID)
		}
	}
	slices.Sort(info.Channels)
	if err := info.Validate(); err != nil {
		return info, fmt.Errorf("checking moniker, p2p.laddr and p2p.external_address: %w", err)
	}
	return info, nil
}

// makeHello builds the part of the hello that is the same for every peer.
func (n *Network) makeHello() (pb.Hello, error) {
	hello := pb.Hello{
		Version:       wireVersion,
		ChainId:       n.config.ChainID,
		GenesisParams: n.config.GenesisParams,
		Discovery:     n.discovers(),
	}
	if len(hello.GenesisParams) > maxGenesisParamsBytes {
		return hello, fmt.Errorf("the genesis parameters take %d bytes, over the limit of %d", len(hello.GenesisParams), maxGenesisParamsBytes)
	}
	key := n.config.ValidatorKey
	if changing, ok := key.(changingSigner); key == nil || ok && !changing.CanSign() {
		return hello, nil
	}
	id := n.config.NodeKey.ID()
	if n.libp2p {
		libp2pID, err := n.config.Libp2p.ID(n.config.NodeKey.PrivKey)
		if err != nil {
			return hello, fmt.Errorf("deriving the libp2p id from the node key: %w", err)
		}
		id = libp2pID
	}
	hello.KeyType, hello.Key = key.PubKey().Type(), key.PubKey().Bytes()
	var err error
	hello.Announcement, err = signAnnouncement(key, n.config.ChainID, id, n.ownAddress(), time.Now())
	return hello, err
}

// checkHello says why a peer cannot be part of this network, or returns nil.
func (n *Network) checkHello(id p2p.ID, hello *pb.Hello) error {
	switch {
	case hello.Version != wireVersion:
		return fmt.Errorf("it speaks wire version %d and this node speaks %d", hello.Version, wireVersion)
	case hello.ChainId != n.config.ChainID:
		return fmt.Errorf("it is on chain %.64q and this node is on %q", hello.ChainId, n.config.ChainID)
	case hello.GenesisParams != n.config.GenesisParams:
		return fmt.Errorf("its genesis parameters differ: it has %.1024q and this node has %.1024q", hello.GenesisParams, n.config.GenesisParams)
	case hello.Session == 0:
		return errors.New("its hello has no session")
	case hello.Announcement == nil:
		return nil
	case hello.Announcement.NodeId != string(id):
		return fmt.Errorf("it presents the announcement of node %.64q", hello.Announcement.NodeId)
	}
	key, err := crypto.ParseConsensusKey(hello.KeyType, hello.Key)
	if err != nil {
		return fmt.Errorf("its validator key of type %.32q and %d bytes is not supported", hello.KeyType, len(hello.Key))
	}
	return verifyAnnouncement(n.owner(key), n.config.ChainID, hello.Announcement)
}

// hasChannel reports whether a TCP peer listed a channel in its handshake.
func hasChannel(peer p2p.Peer, id byte) bool {
	info, ok := peer.NodeInfo().(p2p.DefaultNodeInfo)
	return ok && info.HasChannel(id)
}
