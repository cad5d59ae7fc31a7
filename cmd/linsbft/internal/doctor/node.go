package doctor

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/cometbft/cometbft/libs/bytes"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	results "github.com/cometbft/cometbft/rpc/core/types"
	rpcclient "github.com/cometbft/cometbft/rpc/jsonrpc/client"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

const (
	validatorsPerPage = 100
	maxValidatorPages = 100
	// noticeableSkew is far above what a synchronised clock is off by.
	noticeableSkew = 2 * time.Second
)

func (e *exam) checkNode(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	address, _, _ := strings.Cut(e.conf.RPC.ListenAddress, ",")
	address = strings.NewReplacer("0.0.0.0", "127.0.0.1", "[::]", "[::1]").Replace(strings.TrimSpace(address))
	var status *results.ResultStatus
	client, err := rpchttp.New(address, "/websocket")
	if err == nil {
		status, err = client.Status(ctx)
	}
	if err != nil {
		report := e.warn
		if e.running {
			report = e.problem
		}
		report("No node answers at %q, so its validators, peers and clock were not checked.", address)
		return
	}
	if status.NodeInfo.Network != e.genesis.Doc.ChainID {
		e.problem("The node at %s is on chain %q, not this home's.", address, status.NodeInfo.Network)
		return
	}
	sync := status.SyncInfo
	e.fine("The node (version %q) is at height %d.", status.NodeInfo.Version, sync.LatestBlockHeight)
	if e.appHeight > sync.LatestBlockHeight {
		e.problem("The application is at height %d, ahead of the node.", e.appHeight)
	}
	e.loadValidators(ctx, client)
	if sync.CatchingUp {
		e.warn("The node is still catching up.")
	}
	if ahead := time.Until(sync.LatestBlockTime); ahead > noticeableSkew {
		e.warn("The latest block is dated %v in the future. This machine's clock, or the validators', is wrong.", ahead.Round(time.Second))
	}
	if strings.Contains(status.NodeInfo.Version, "linsbft") {
		if err := e.loadCommittee(ctx, address); err != nil {
			e.warn("The node does not show its epoch: %v", err)
		}
		e.checkConsensus(ctx, client, status)
	}
}

func (e *exam) loadValidators(ctx context.Context, client *rpchttp.HTTP) {
	e.validators = nil
	for page, perPage := 1, validatorsPerPage; page <= maxValidatorPages; page++ {
		result, err := client.Validators(ctx, nil, &page, &perPage)
		if err != nil {
			e.validators = nil
			return
		}
		if e.validators = append(e.validators, result.Validators...); len(e.validators) >= result.Total {
			return
		}
	}
}

func (e *exam) loadCommittee(ctx context.Context, address string) error {
	client, err := rpcclient.New(address)
	if err != nil {
		return err
	}
	var epoch rpcresult.Epoch
	if _, err := client.Call(ctx, "epoch", nil, &epoch); err != nil {
		return err
	}
	record, err := limits.DecodeRecord(epoch.Record)
	if err != nil {
		return err
	}
	c, err := e.openCommittee(record, true)
	if err == nil {
		e.committee = c
	}
	return err
}

func (e *exam) checkConsensus(ctx context.Context, client *rpchttp.HTTP, status *results.ResultStatus) {
	var state struct {
		LinSBFT json.RawMessage `json:"linsbft"`
	}
	var machine rpcresult.Machine
	answer, err := client.ConsensusState(ctx)
	if err == nil {
		err = json.Unmarshal(answer.RoundState, &state)
	}
	if err == nil {
		err = cmtjson.Unmarshal(state.LinSBFT, &machine)
	}
	if err != nil {
		e.warn("The node does not show its consensus state: %v", err)
		return
	}
	if machine.Seated && !machine.Voting {
		e.problem("Validator %s has a seat but does not vote. If that lasts, its voting state is missing: see the node's log.",
			status.ValidatorInfo.Address)
	}
	if e.committee != nil {
		e.checkReach(machine)
	}
	if machine.Round > 1 {
		e.warn("The current height has taken %d rounds.", machine.Round)
	}
	e.checkClock(machine)
}

func (e *exam) checkReach(machine rpcresult.Machine) {
	c := e.committee
	away := make(map[int]bool)
	for _, address := range machine.Unreachable {
		if seat := c.Seat(address); seat >= 0 {
			away[seat] = true
		}
	}
	if len(away) == 0 {
		e.fine("All %d members can be reached.", len(c.stakes))
		return
	}
	reached := func(seat int) bool { return !away[seat] }
	finding := fmt.Sprintf("%d of %d members can be reached, with %d of %d votes, and the chain needs %d. Unreachable: %s.",
		len(c.stakes)-len(away), len(c.stakes), c.quorum.Held(reached), c.quorum.Total(), c.quorum.Needed(), list(machine.Unreachable))
	if c.quorum.Met(reached) {
		e.warn("%s", finding)
	} else {
		e.problem("The chain is stalled: %s", finding)
	}
}

func (e *exam) checkClock(machine rpcresult.Machine) {
	if machine.ClockSamples == 0 {
		e.warn("The node has seen no other validator's proposal yet, so its clock was not compared.")
		return
	}
	skew, direction := machine.ClockAhead.Abs().Round(time.Millisecond), "ahead of"
	if machine.ClockAhead < 0 {
		direction = "behind"
	}
	switch tolerance := home.ClockTolerance(e.conf); {
	case skew > tolerance/2:
		e.problem("This node's clock is %v %s the other validators'. Past %v it votes for nothing.", skew, direction, tolerance)
	case skew > noticeableSkew:
		e.warn("This node's clock is %v %s the other validators'.", skew, direction)
	default:
		e.fine("This node's clock agrees with the other validators' to %v, network delay included.", skew)
	}
}

func list(addresses []bytes.HexBytes) string {
	names := make([]string, len(addresses))
	for i, address := range addresses {
		names[i] = address.String()
	}
	return strings.Join(names, ", ")
}
