package network

import (
	"fmt"
	"maps"
	"time"

	"github.com/cometbft/cometbft/p2p"

	pb "github.com/linsbft/linsbft/proto/linsbft/network/v1"
)

const (
	// maxRouteBytes is the most that a route takes in an update.
	maxRouteBytes = 40
	// sweepInterval keeps a stranger from having its routes swept for each of its updates.
	sweepInterval = time.Second
)

// advert is one side's statement about one validator.
type advert struct {
	cost      uint32
	viaYou    bool
	announced int64
}

// heardRoute is a peer's latest advert, with the number of the update that held it.
type heardRoute struct {
	advert
	sequence uint64
}

// toldRoute is our latest advert to a peer, with the time of the last announcement sent to it.
type toldRoute struct {
	advert
	sentAnnouncement int64
}

// hear records a peer's routes. Those for keys outside the set are kept too,
// because the peer may have learnt of a new member before we did.
func (t *table) hear(l *link, update *pb.Control, now time.Time) error {
	if len(update.Routes) > maxRoutesPerUpdate {
		return fmt.Errorf("an update holds %d routes, over the limit of %d", len(update.Routes), maxRoutesPerUpdate)
	}
	room := maxHeardRoutes
	if !t.trusts(l) {
		room = min(room, len(t.routes)+maxStrangerRoutes)
	}
	for _, r := range update.Routes {
		validator, err := parseAddress(r.Validator)
		if err != nil {
			return err
		}
		if r.Cost > maxCost {
			return fmt.Errorf("a route costs %d, over the limit of %d", r.Cost, maxCost)
		}
		heard, known := l.heard[validator]
		if update.Sequence <= heard.sequence || !known && t.routes[validator] == nil && len(l.heard) > room {
			continue
		}
		l.heard[validator] = heardRoute{advert{r.Cost, r.ViaYou, r.Announced}, update.Sequence}
		if ours := t.routes[validator]; ours != nil {
			t.choose(validator, now)
			if ours.announcement.GetTime() > r.Announced {
				l.markDirty(validator)
			}
		}
	}
	if len(l.heard) > maxHeardRoutes || len(l.heard) > room && now.Sub(l.sweptAt) > sweepInterval {
		l.sweptAt = now
		maps.DeleteFunc(l.heard, func(validator Address, heard heardRoute) bool {
			return heard.cost == 0 && t.routes[validator] == nil
		})
	}
	if len(l.heard) > maxHeardRoutes {
		return fmt.Errorf("it offers routes to more than %d validators", maxHeardRoutes)
	}
	return nil
}

// nextUpdate returns what a peer has not been told yet, or nil. It is built when
// the link can take it, so changes that cancel out are never sent.
func (t *table) nextUpdate(l *link, share func(*pb.Announcement) bool) *pb.Control {
	update, announced := &pb.Control{}, 0
	for validator := range l.dirty {
		if len(update.Routes)*maxRouteBytes+announced >= fullUpdateBytes || len(update.Announcements) == maxAnnouncementsPerUpdate {
			signal(l.wake)
			break
		}
		delete(l.dirty, validator)
		r := t.routes[validator]
		told, toldBefore := l.told[validator]
		if r == nil {
			if toldBefore {
				update.Routes = append(update.Routes, &pb.Route{Validator: validator[:]})
				delete(l.told, validator)
			}
			continue
		}
		if current := (advert{r.cost, r.parent == l, r.announcement.GetTime()}); !toldBefore || current != told.advert {
			told.advert = current
			update.Routes = append(update.Routes, &pb.Route{
				Validator: validator[:], Cost: current.cost, ViaYou: current.viaYou, Announced: current.announced,
			})
		}
		if a := r.announcement; l.lacks(validator, a) && a.Time > told.sentAnnouncement && share(a) {
			told.sentAnnouncement = a.Time
			update.Announcements, announced = append(update.Announcements, a), announced+a.Size()
		}
		l.told[validator] = told
	}
	if len(update.Routes)+len(update.Announcements) == 0 {
		return nil
	}
	l.sequence++
	update.Sequence = l.sequence
	return update
}

// lacks reports whether the peer knows a validator's key and has use for its announcement.
func (l *link) lacks(validator Address, a *pb.Announcement) bool {
	heard, knowsKey := l.heard[validator]
	if a == nil || !knowsKey || l.holds(validator) || a.Time <= heard.announced {
		return false
	}
	// One without an address serves only to retract an earlier one.
	return a.Address != "" || heard.announced != 0
}

func parseAddress(raw []byte) (Address, error) {
	if len(raw) != len(Address{}) {
		return Address{}, fmt.Errorf("a validator address has %d bytes, not %d", len(raw), len(Address{}))
	}
	return Address(raw), nil
}

// writeControl sends a peer the changes to our routes, in batches.
func (n *Network) writeControl(l *link) {
	share := func(a *pb.Announcement) bool { return n.mayShare(a, l) }
	for {
		select {
		case <-l.wake:
		case <-l.closing:
			return
		}
		n.mu.Lock()
		update := n.table.nextUpdate(l, share)
		pause := n.table.updateInterval()
		n.mu.Unlock()
		if update == nil {
			if !n.owesHeight(l, time.Now()) {
				continue
			}
			update = &pb.Control{}
		}
		update.Height = n.stampHeight(l)
		for !l.conn.peer.Send(p2p.Envelope{ChannelID: controlID, Message: update}) {
			if !n.mayRetry(l) {
				return
			}
		}
		if !l.sleep(pause) {
			return
		}
	}
}

// receiveUpdate applies the routes and announcements from a peer.
func (n *Network) receiveUpdate(l *link, update *pb.Control) error {
	if err := n.receiveAnnouncements(update.Announcements); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.table.hear(l, update, time.Now())
}

func (n *Network) owesHeight(l *link, now time.Time) bool {
	return l.toldHeight.Load() < n.height.Load() && now.UnixNano()-l.toldHeightAt.Load() >= int64(heightSilence)
}

// tellHeight wakes the writer of the one peer whose idea of our height is oldest.
func (n *Network) tellHeight(now time.Time) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	var oldest *link
	for _, l := range n.table.links {
		if n.owesHeight(l, now) && (oldest == nil || l.toldHeightAt.Load() < oldest.toldHeightAt.Load()) {
			oldest = l
		}
	}
	if oldest != nil {
		signal(oldest.wake)
	}
}
