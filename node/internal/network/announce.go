package network

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

// maxAnnouncedText is above the length of any node id, and of any IP address with its port.
const maxAnnouncedText = 128

func announcementSignBytes(chainID string, a *pb.Announcement) []byte {
	signed := []byte(announcementDomain)
	for _, field := range []string{chainID, string(a.Validator), a.NodeId, a.Address} {
		signed = binary.AppendUvarint(signed, uint64(len(field)))
		signed = append(signed, field...)
	}
	return binary.AppendVarint(signed, a.Time)
}

func signAnnouncement(key Signer, chainID string, node p2p.ID, address string, now time.Time) (*pb.Announcement, error) {
	a := &pb.Announcement{Validator: key.PubKey().Address(), NodeId: string(node), Address: address, Time: now.UnixNano()}
	signature, err := key.Sign(announcementSignBytes(chainID, a))
	if err != nil {
		return nil, fmt.Errorf("signing this node's announcement: %w", err)
	}
	a.Signature = signature
	return a, nil
}

func verifyAnnouncement(key crypto.PubKey, chainID string, a *pb.Announcement) error {
	switch {
	case string(a.Validator) != string(key.Address()):
		return errors.New("an announcement names a validator other than its key's")
	case len(a.NodeId) > maxAnnouncedText || len(a.Address) > maxAnnouncedText:
		return fmt.Errorf("an announcement has a node id or address of over %d bytes", maxAnnouncedText)
	case !key.VerifySignature(announcementSignBytes(chainID, a), a.Signature):
		return fmt.Errorf("the announcement of validator %X has a bad signature", a.Validator)
	}
	return nil
}

// dialable returns the address to dial for a node, or nil. It takes no host
// names, so that a peer cannot make this node look one up.
func dialable(node, address string, strict bool) *p2p.NetAddress {
	parsed, err := netip.ParseAddrPort(address)
	// A zone is free text, in which CometBFT's parser could find another address.
	if err != nil || parsed.Port() == 0 || parsed.Addr().Zone() != "" {
		return nil
	}
	ip := parsed.Addr().Unmap()
	if !ip.IsGlobalUnicast() && !ip.IsLoopback() {
		return nil
	}
	target := p2p.NewNetAddressIPPort(ip.AsSlice(), parsed.Port())
	target.ID = p2p.ID(node)
	if target.Valid() != nil || strict && !target.Routable() {
		return nil
	}
	return target
}

// ownAddress returns the address that this node announces, or "" to stay private.
func (n *Network) ownAddress() string {
	if !n.discovers() {
		return ""
	}
	id := n.config.NodeKey.ID()
	// makeNodeInfo reports an address that does not parse.
	own, err := p2p.NewNetAddressString(p2p.IDAddressString(id, n.advertisedAddress()))
	if err != nil || dialable(string(id), own.DialString(), n.config.Node.P2P.AddrBookStrict) == nil {
		return ""
	}
	return own.DialString()
}

// receiveAnnouncements verifies and adopts the gossiped announcements that are news.
func (n *Network) receiveAnnouncements(announcements []*pb.Announcement) error {
	if len(announcements) > maxAnnouncementsPerUpdate {
		return fmt.Errorf("an update holds %d announcements, over the limit of %d", len(announcements), maxAnnouncementsPerUpdate)
	}
	for _, a := range announcements {
		if _, err := parseAddress(a.Validator); err != nil {
			return err
		}
		n.mu.RLock()
		r := n.routeImprovedBy(a)
		n.mu.RUnlock()
		if r == nil {
			continue
		}
		if err := verifyAnnouncement(n.owner(r.key), n.config.ChainID, a); err != nil {
			return err
		}
		n.mu.Lock()
		n.adopt(a)
		n.mu.Unlock()
	}
	return nil
}

// routeImprovedBy returns the route that should store an announcement, or nil.
// The caller holds mu.
func (n *Network) routeImprovedBy(a *pb.Announcement) *route {
	if a == nil || !n.discovers() {
		return nil
	}
	r := n.table.routes[Address(a.Validator)]
	switch {
	case r == nil || a.Time <= r.announcement.GetTime() || n.retiredAnnouncement(a):
		return nil
	case a.Address == "":
		// Storing it would only spread the id of a private node, unless it retracts an address.
		if r.announcement.GetAddress() == "" {
			return nil
		}
	case dialable(a.NodeId, a.Address, n.config.Node.P2P.AddrBookStrict) == nil:
		return nil
	}
	return r
}

// adopt stores a verified announcement if it is news. The caller holds mu for writing.
func (n *Network) adopt(a *pb.Announcement) {
	if r := n.routeImprovedBy(a); r != nil {
		r.announcement = a
		n.table.changed(Address(a.Validator))
		signal(n.changed)
	}
}

// mayShare reports whether an announcement may go to a peer. A private peer
// gets none, because it would show itself by dialling them.
func (n *Network) mayShare(a *pb.Announcement, to *link) bool {
	return to.discovery && !n.policy.isPrivate(to.id) && (a.Address == "" || !n.policy.isPrivate(p2p.ID(a.NodeId)))
}
