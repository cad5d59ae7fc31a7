package sim_test

import (
	"time"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	"github.com/linsbft/linsbft/test/sim"
)

// Sizes in bytes. The simulator's messages have their real size, but hold no payload and no CometBFT votes.
const (
	txBytes = 180
	// runBytes names a run of transactions in a proposal. Here each is a run of its own, which is the worst case.
	runBytes = 18
	// headerBytes is what TLS, TCP and IP add to each packet of up to packetBytes.
	headerBytes, packetBytes = 90, 1400
	// A precommit goes beside a vote, then in the broadcast commit, and then as a mark in the next proposal.
	precommitBytes, commitSigBytes, markBytes = 200, 105, 6
	shareBytes                                = 64
)

// region is a place with a percentage of the validators, and its round trips in milliseconds to each region.
type region struct {
	percent    int
	roundTrips []int
}

// costs are the times for which a node holds back a message.
type costs struct {
	signShare, verifyCertificate, combine time.Duration
	// verifySignature is for a validator's own key.
	verifySignature, fsync, executeTx time.Duration
	// awaitSigners is how long the collector of a commit waits for late precommits.
	awaitSigners time.Duration
}

// assumptions describe a network of validators around the world, each on a machine of its own.
type assumptions struct {
	regions []region
	costs
	// jitter is the largest part of a delay that is added to it.
	jitter     float64
	uplinkMbit int
	payloadTxs int
}

// globe delays a world's messages by the sender's work, its uplink's queue and the distance.
type globe struct {
	assumptions
	world *sim.World
	// homes holds each node's region, and free when its uplink has sent all that it was given.
	homes []int
	free  []time.Time
	// proposal is the latest, and leaves holds when each node's copy has left the leader.
	proposal *pb.Proposal
	leaves   []time.Time
	// begun holds when the leader began to work on each payload's block, by the block's hash.
	begun map[string]time.Time
}

func spread(w *sim.World, a assumptions) *globe {
	g := &globe{
		assumptions: a, world: w, begun: map[string]time.Time{},
		free: make([]time.Time, len(w.Nodes)), leaves: make([]time.Time, len(w.Nodes)),
	}
	for range w.Nodes {
		home, draw := 0, w.Rand.IntN(100)
		for ; draw >= a.regions[home].percent; home++ {
			draw -= a.regions[home].percent
		}
		g.homes = append(g.homes, home)
	}
	w.Links.MaxDelay, w.Links.Hold = 0, g.hold
	return g
}

func (g *globe) hold(from, to *sim.Node, msg *pb.Message) time.Duration {
	var left time.Time
	switch p, v := msg.GetProposal(), msg.GetVote(); {
	case p != nil:
		if p != g.proposal {
			g.broadcast(from, p, msg.Size())
		}
		left = g.leaves[to.Index]
	case v != nil:
		left = g.vote(from, v, msg.Size())
	default:
		left = g.queue(from, g.world.Now, msg.Size())
	}
	oneWay := time.Duration(g.regions[g.homes[from.Index]].roundTrips[g.homes[to.Index]]) * time.Millisecond / 2
	return left.Sub(g.world.Now) + oneWay + g.world.Upto(time.Duration(g.jitter*float64(oneWay)))
}

// queue puts bytes on a node's uplink once they are ready, and returns when they have left.
func (g *globe) queue(n *sim.Node, ready time.Time, bytes int) time.Time {
	bytes += headerBytes * ((bytes + packetBytes - 1) / packetBytes)
	if ready.Before(g.free[n.Index]) {
		ready = g.free[n.Index]
	}
	g.free[n.Index] = ready.Add(time.Duration(bytes) * 8 * time.Microsecond / time.Duration(g.uplinkMbit))
	return g.free[n.Index]
}

// toAll queues a copy for each other node, in a random order, and notes when each leaves.
func (g *globe) toAll(from *sim.Node, ready time.Time, bytes int) {
	for _, to := range g.world.Rand.Perm(len(g.world.Nodes)) {
		if to != from.Index {
			g.leaves[to] = g.queue(from, ready, bytes)
		}
	}
}

func (g *globe) broadcast(leader *sim.Node, p *pb.Proposal, bytes int) {
	w, seats := g.world, len(g.world.Nodes)
	g.proposal = p
	ready := w.Now.Add(time.Duration(seats)*g.verifySignature + g.combine)
	if header := p.Block.Header; len(header.PayloadHash) > 0 {
		g.begun[string(consensus.HashHeader(header))] = w.Now
		bytes += g.payloadTxs * runBytes
		if w.OneAtATime {
			// The commit for the last payload goes first, and the leader executes that.
			ready = ready.Add(time.Duration(seats)*g.verifySignature + g.awaitSigners)
			g.toAll(leader, ready, seats*commitSigBytes)
			ready, bytes = ready.Add(g.execution()), bytes+seats*markBytes
		}
		// Meanwhile each validator gossips its part of a later payload.
		for _, n := range w.Nodes {
			for range seats - 1 {
				g.queue(n, w.Now, g.payloadTxs*txBytes/seats)
			}
		}
	}
	g.toAll(leader, ready.Add(g.fsync), bytes)
}

func (g *globe) execution() time.Duration { return time.Duration(g.payloadTxs)*g.executeTx + 2*g.fsync }

func (g *globe) vote(voter *sim.Node, v *pb.Vote, bytes int) time.Time {
	work := g.verifyCertificate + g.verifySignature + time.Duration(len(v.Share)/shareBytes)*g.signShare + g.fsync
	switch {
	case !g.world.OneAtATime || g.proposal == nil:
	case len(g.proposal.Block.Header.PayloadHash) > 0:
		// It checks the commit. It has executed the last payload while the leader did.
		work += time.Duration(len(g.world.Nodes)) * g.verifySignature
	default:
		work, bytes = work+g.fsync, bytes+precommitBytes
	}
	return g.queue(voter, g.world.Now.Add(work), bytes)
}
