package rpc

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/libs/bytes"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

// roundState answers /consensus_state and /dump_consensus_state in CometBFT's
// shape, as far as that has a meaning here, with LinSBFT's own state beside it.
type roundState struct{ *Server }

// stepPropose is the only one of CometBFT's steps that LinSBFT has.
const stepPropose = 3

type simpleRoundState struct {
	HeightRoundStep   string              `json:"height/round/step"`
	StartTime         time.Time           `json:"start_time"`
	ProposalBlockHash bytes.HexBytes      `json:"proposal_block_hash"`
	LockedBlockHash   bytes.HexBytes      `json:"locked_block_hash"`
	ValidBlockHash    bytes.HexBytes      `json:"valid_block_hash"`
	Votes             json.RawMessage     `json:"height_vote_set"`
	Proposer          types.ValidatorInfo `json:"proposer"`
	LinSBFT           rpcresult.Machine   `json:"linsbft"`
}

type fullRoundState struct {
	Height         int64               `json:"height"`
	Round          int32               `json:"round"`
	Step           uint8               `json:"step"`
	StartTime      time.Time           `json:"start_time"`
	Validators     *types.ValidatorSet `json:"validators"`
	LastValidators *types.ValidatorSet `json:"last_validators"`
	Votes          json.RawMessage     `json:"votes"`
	LinSBFT        rpcresult.Machine   `json:"linsbft"`
}

var noVotes = json.RawMessage("[]")

func (r roundState) describe(s consensus.Status) rpcresult.Machine {
	committee := s.Epoch.Committee()
	machine := rpcresult.Machine{
		Epoch: s.Epoch.Number(), Height: s.Tip.Height + 1, Round: s.Round, FinalHeight: s.Final.Height,
		TipHash: consensus.HashHeader(s.Tip), Collector: committee[s.Epoch.Collector(s.Tip, s.Round)].Address,
		Seats: len(committee), Quorum: fewestSeats(s.Epoch, s.Quorum), Unreachable: []bytes.HexBytes{},
		Seated: s.Epoch.Seat(r.env.PubKey.Address()) >= 0, Voting: s.Seat >= 0, DKGPhase: s.KeyGenPhase,
		NeededPower: s.Quorum.Needed(), TotalPower: s.Quorum.Total(),
	}
	for seat, member := range committee {
		if r.engine.Reachable(member) {
			machine.ReachablePower += s.Quorum.Power(seat)
		} else {
			machine.Unreachable = append(machine.Unreachable, member.Address)
		}
	}
	machine.ClockAhead, machine.ClockSamples = r.engine.ClockAhead()
	return machine
}

func (r roundState) GetState() sm.State {
	if p := r.driver.Progress(); p != nil {
		return p.State.Copy()
	}
	return sm.State{}
}

func (r roundState) GetLastHeight() int64 { return r.GetState().LastBlockHeight }

func (r roundState) GetValidators() (int64, []*types.Validator) {
	state := r.GetState()
	if state.IsEmpty() {
		return 0, nil
	}
	return state.LastBlockHeight, state.Validators.Validators
}

func (r roundState) GetRoundStateJSON() ([]byte, error) {
	view, err := r.view()
	if err != nil {
		return nil, err
	}
	p := r.driver.Progress()
	return cmtjson.Marshal(fullRoundState{
		Height: p.Height + 1, Round: int32(view.Round), Step: stepPropose, StartTime: view.Since.UTC(),
		Validators: p.State.Validators, LastValidators: p.State.LastValidators, Votes: noVotes, LinSBFT: r.describe(view.Status),
	})
}

func (r roundState) GetRoundStateSimpleJSON() ([]byte, error) {
	view, err := r.view()
	if err != nil {
		return nil, err
	}
	p, leader := r.driver.Progress(), view.Epoch.Committee()[view.Leader()].Address
	index, _ := p.State.Validators.GetByAddress(leader)
	return cmtjson.Marshal(simpleRoundState{
		HeightRoundStep: fmt.Sprintf("%d/%d/%d", p.Height+1, view.Round, stepPropose), StartTime: view.Since.UTC(),
		Votes: noVotes, Proposer: types.ValidatorInfo{Address: leader, Index: index}, LinSBFT: r.describe(view.Status),
	})
}
