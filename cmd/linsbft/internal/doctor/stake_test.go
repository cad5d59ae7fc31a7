package doctor

import (
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

func examOf(params home.Params, powers ...int64) (*exam, *strings.Builder) {
	report := new(strings.Builder)
	e := &exam{conf: cfg.DefaultConfig(), out: report, genesis: home.NewGenesis("test-", nil, params), wanted: params.Rules()}
	for _, power := range powers {
		e.validators = append(e.validators, types.NewValidator(ed25519.GenPrivKey().PubKey(), power))
	}
	return e, report
}

func TestStakeFindings(t *testing.T) {
	for _, c := range []struct {
		mode   home.Mode
		edit   func(*home.Params)
		powers []int64
		want   string
	}{
		{home.Compatible, nil, []int64{1, 1, 1, 1}, "ok       Stalling the chain takes at least 2 of its 4 members"},
		{home.Compatible, nil, []int64{1, 1, 1, 1}, "will have 4 shares, of which 3 sign"},
		{home.Compatible, nil, []int64{33, 33, 33, 1}, "at least 2 of its 4 members. The largest that can do it hold 66.0%"},
		{home.Compatible, nil, []int64{1, 1, 1, 97}, "warning  Under the static fault model, the chain stops if the largest of its 4 members fails. That one holds 97.0%"},
		{home.Pipelined, nil, []int64{1, 1, 1, 1}, "Under the changing fault model, the chain stops if the largest"},
		{home.Pipelined, func(p *home.Params) { p.Voting = "" }, []int64{96, 1, 1, 1, 1}, "counts seats, not stake: any 2 of its 5 members can stall it, and the smallest hold 2.0%"},
		{home.Pipelined, func(p *home.Params) { p.MaxValidators = 2 }, []int64{20, 50, 30}, "1 of 3 validators have no seat, so their 20.0%"},
		{home.Compatible, func(p *home.Params) { p.MaxValidators = 2 }, []int64{1, 1, 1, 1}, "of its 4 members"},
		{home.Compatible, func(p *home.Params) { p.Certificates = home.CertificatesListed }, []int64{1}, "Certificates are listed"},
	} {
		params := home.DefaultParams(c.mode)
		if c.edit != nil {
			c.edit(&params)
		}
		e, report := examOf(params, c.powers...)
		e.checkStake()
		require.Contains(t, report.String(), c.want)
		require.Zero(t, e.problems)
	}
}

func TestReachIsJudgedByStake(t *testing.T) {
	e, report := examOf(home.DefaultParams(home.Compatible), 97, 1, 1, 1)
	e.checkStake()
	var addresses []bytes.HexBytes
	for _, v := range e.validators {
		addresses = append(addresses, v.Address)
	}
	e.checkReach(rpcresult.Machine{Unreachable: addresses[1:]})
	require.Zero(t, e.problems)
	require.Contains(t, report.String(), "1 of 4 members can be reached, with 97 of 100 votes, and the chain needs 67")

	e.checkReach(rpcresult.Machine{Unreachable: addresses[:1]})
	require.Equal(t, 1, e.problems)
	require.Contains(t, report.String(), "The chain is stalled: 3 of 4 members can be reached, with 3 of 100 votes")
}
