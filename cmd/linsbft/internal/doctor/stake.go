package doctor

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// committee is an epoch with the stakes that its members have now.
type committee struct {
	*consensus.Epoch
	stakes []int64
	quorum consensus.Quorum
	// live says that a node is in this epoch. Otherwise it is the one that LinSBFT would begin with.
	live bool
}

func (e *exam) openCommittee(record *pb.EpochRecord, live bool) (*committee, error) {
	params := e.genesis.Params
	model := consensus.FaultModel(params.FaultModel)
	epoch, err := consensus.NewEpoch(consensus.Chain{
		ID: e.genesis.Doc.ChainID, FaultModel: model, Scheme: consensus.BLS{Curve: crypto.Curve(params.Curve)},
		ByStake: params.LeaderWeighting == home.WeightStake,
	}, record)
	if err != nil {
		return nil, err
	}
	c := &committee{Epoch: epoch, quorum: epoch.OpeningQuorum(), live: live}
	for _, member := range epoch.Committee() {
		stake := member.Power
		at := slices.IndexFunc(e.validators, func(v *types.Validator) bool { return bytes.Equal(v.Address, member.Address) })
		if at >= 0 && params.Mode == home.Compatible { // a pipelined epoch keeps its powers
			stake = e.validators[at].VotingPower
		}
		c.stakes = append(c.stakes, stake)
	}
	if !epoch.Rules().BySeats {
		c.quorum, err = consensus.NewQuorum(model, c.stakes)
	}
	return c, err
}

// stallers returns the seats of a smallest group whose absence stops the chain.
// Among groups of that size under seats, it is the one with the least stake.
func (c *committee) stallers() []int {
	seats := make([]int, len(c.stakes))
	for seat := range seats {
		seats[seat] = seat
	}
	slices.SortStableFunc(seats, func(a, b int) int {
		return cmp.Or(cmp.Compare(c.quorum.Power(b), c.quorum.Power(a)), cmp.Compare(c.stakes[a], c.stakes[b]))
	})
	absent := make([]bool, len(seats))
	count := 0
	for ; c.quorum.Met(func(seat int) bool { return !absent[seat] }); count++ {
		absent[seats[count]] = true
	}
	return seats[:count]
}

// percent returns the share of the committee's stake that some seats hold.
func (c *committee) percent(seats []int) float64 {
	var held, total float64
	for _, seat := range seats {
		held += float64(c.stakes[seat])
	}
	for _, stake := range c.stakes {
		total += float64(stake)
	}
	return 100 * held / total
}

// checkStake says what the running node's committee can bear, or else the one that LinSBFT would seat.
func (e *exam) checkStake() {
	if e.committee == nil {
		set := &types.ValidatorSet{}
		if len(e.validators) == 0 || set.UpdateWithChangeSet(e.validators) != nil {
			e.warn("The validators are not known before the node runs, so their stakes were not examined.")
			return
		}
		params := e.genesis.Params
		rules := params.Rules()
		members := chain.CommitteeUnder(rules, params.Mode == home.Pipelined, set, params.MaxValidators)
		var err error
		if e.committee, err = e.openCommittee(consensus.OriginUnder(&rules, members, 0, 0, nil), false); err != nil {
			e.problem("These validators cannot form a committee: %v.", err)
			return
		}
	}
	e.checkStalling(e.committee)
	e.checkUnseated(e.committee)
	e.checkThresholdKey(e.committee)
}

func (e *exam) checkStalling(c *committee) {
	stallers, members := c.stallers(), len(c.stakes)
	share := c.percent(stallers)
	switch {
	case c.Rules().BySeats:
		e.warn("This chain counts seats, not stake: any %d of its %d members can stall it, and the smallest hold %.1f%% of the stake.",
			len(stallers), members, share)
	case len(stallers) == 1 && members > 1:
		e.warn("Under the %s fault model, the chain stops if the largest of its %d members fails. That one holds %.1f%% of the stake.",
			e.genesis.Params.FaultModel, members, share)
	default:
		e.fine("Stalling the chain takes at least %d of its %d members. The largest that can do it hold %.1f%% of the stake.", len(stallers), members, share)
	}
	if c.Version() < consensus.LatestVersion {
		e.warn("Epoch %d is in protocol version %d. The chain moves to version %d once its validators run this program.",
			c.Number(), c.Version(), consensus.LatestVersion)
	}
}

func (e *exam) checkUnseated(c *committee) {
	var count int
	var held, total float64
	for _, v := range e.validators {
		if total += float64(v.VotingPower); c.Seat(v.Address) < 0 {
			count, held = count+1, held+float64(v.VotingPower)
		}
	}
	if count > 0 {
		e.warn("%d of %d validators have no seat, so their %.1f%% of the stake counts in no quorum.", count, len(e.validators), 100*held/total)
	}
}

func (e *exam) checkThresholdKey(c *committee) {
	if listed := c.Rules().ListedOnly; listed != e.wanted.ListedOnly {
		e.warn("This node asks for %s certificates. The chain changes to them once validators with a quorum of the stake do.", rpcresult.Form(listed))
	}
	if c.Rules().ListedOnly {
		e.fine("Certificates are listed, so they rest on consensus keys alone.")
		return
	}
	var dealt int
	for seat := range c.stakes {
		dealt += c.Shares().Shares(seat)
	}
	_, holds := c.Admits(c.stakes)
	switch {
	case !c.live:
		e.fine("The threshold key will have %d shares, of which %d sign.", dealt, c.Shares().Threshold())
	case len(c.GroupKey()) == 0:
		e.warn("Epoch %d has no threshold key yet, so certificates are listed. Making one needs the holders of %d of the %d shares.",
			c.Number(), c.Shares().Threshold(), dealt)
	case holds || c.Rules().BySeats:
		e.fine("The threshold key holds for the current powers: %d of its %d shares sign.", c.Shares().Threshold(), dealt)
	default:
		e.warn("The threshold key does not hold for the current powers, so certificates are listed until a new epoch makes another.")
	}
}
