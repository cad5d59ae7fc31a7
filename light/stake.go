package light

import (
	"fmt"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// keyOf names a member by its key, since nothing ties a record's addresses to its keys.
func keyOf(m *pb.Member) string { return fmt.Sprintf("%q %x", m.KeyType, m.Key) }

// signers returns the members whom proofs list. It checks no signature.
func signers(epoch *consensus.Epoch, proofs ...*pb.FinalityProof) (members []*pb.Member) {
	committee := epoch.Committee()
	for _, proof := range proofs {
		for _, entry := range proof.GetCertificate().GetListed() {
			if entry.Seat < uint32(len(committee)) {
				members = append(members, committee[entry.Seat])
			}
		}
	}
	return members
}

// lightestQuorum returns the quorum with the least stake, of an epoch that counts seats. Seats go by falling power.
func lightestQuorum(epoch *consensus.Epoch) []*pb.Member {
	committee := epoch.Committee()
	return committee[len(committee)-int(epoch.OpeningQuorum().Needed()):]
}

// admits reports whether an epoch can hold a block with these validators. A compatible one that counts
// stake ends before they stray from its committee, and whoever held a quorum in it may hold nothing since.
func (c *Client) admits(epoch *consensus.Epoch, set *types.ValidatorSet) bool {
	if c.pipelined() || epoch.Rules().BySeats {
		return true
	}
	admitted, _ := epoch.Admits(chain.PowersBySeat(epoch.Committee(), set, consensus.MaxCommittee))
	return admitted
}

// vouch reports whether members must include an honest one, by the powers of a trusted
// set: the validators who are not among them are no quorum.
func (c *Client) vouch(members []*pb.Member, set *types.ValidatorSet) bool {
	among := make(map[string]bool, len(members))
	for _, m := range members {
		among[keyOf(m)] = true
	}
	params := c.genesis.Params
	seated := chain.CommitteeUnder(params.Rules(), c.pipelined(), set, params.MaxValidators)
	powers := make([]int64, len(seated))
	for seat, m := range seated {
		powers[seat] = m.Power
	}
	quorum, err := consensus.NewQuorum(c.chain.FaultModel, powers)
	return err == nil && !quorum.Met(func(seat int) bool { return !among[keyOf(seated[seat])] })
}
