package pool

import (
	"math/big"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"
)

func TestPlan(t *testing.T) {
	now := time.Unix(1000, 0)
	fresh := offer{unsent: true}
	inside := func(ticket uint64) offer { return offer{ticket: ticket, since: now} }
	skipped := func(times int, ago time.Duration) offer {
		return offer{skipped: true, setbacks: times, since: now.Add(-ago)}
	}
	for name, test := range map[string]struct {
		pending, queued []offer // nonces from 0, and from 10
		bystander       bool
		progressed      bool
		baseFee         int64
		want            []uint64
	}{
		"new ones go out, even behind a gap":      {pending: []offer{inside(1), fresh}, queued: []offer{fresh}, want: []uint64{1, 10}},
		"a gap does not go round again":           {queued: []offer{skipped(1, time.Hour)}},
		"a closed gap sends the whole run":        {pending: []offer{fresh, skipped(1, 0), skipped(1, 0)}, want: []uint64{0, 1, 2}},
		"none follows one that will be skipped":   {pending: []offer{inside(2), inside(1), fresh}},
		"none overtakes one that backs off":       {pending: []offer{skipped(3, 0), fresh}},
		"a backoff ends":                          {pending: []offer{skipped(99, maxBackoff)}, want: []uint64{0}},
		"progress ends a backoff":                 {pending: []offer{skipped(9, 0)}, progressed: true, want: []uint64{0}},
		"a bystander lets the origin go first":    {pending: []offer{skipped(1, 0)}, bystander: true},
		"a bystander steps in":                    {pending: []offer{skipped(1, bystanderDelay)}, bystander: true, want: []uint64{0}},
		"a silent engine is asked again":          {pending: []offer{{ticket: 1, since: now.Add(-presumedLostAfter)}}, want: []uint64{0}},
		"below the base fee only new ones go out": {pending: []offer{skipped(1, time.Hour), fresh}, baseFee: 101, want: []uint64{1}},
	} {
		t.Run(name, func(t *testing.T) {
			a := &account{offers: map[common.Hash]*offer{}, local: !test.bystander, recovering: true}
			if test.progressed {
				a.nonce = 99
			}
			build := func(first uint64, offers []offer) (txs []*types.Transaction) {
				for i, o := range offers {
					txs = append(txs, types.NewTx(&types.DynamicFeeTx{Nonce: first + uint64(i), GasFeeCap: big.NewInt(100)}))
					a.offers[txs[i].Hash()] = &o
				}
				return txs
			}
			var got []uint64
			for _, tx := range a.plan(build(0, test.pending), build(10, test.queued), big.NewInt(test.baseFee), line{}, now) {
				got = append(got, tx.Nonce())
			}
			require.Equal(t, test.want, got)
		})
	}
}

func TestAnOfferInALongLineIsNotLost(t *testing.T) {
	now := time.Unix(1000, 0)
	waiting := &offer{ticket: 2, since: now.Add(-time.Minute)}
	var l line
	l.served(&offer{ticket: 1, since: waiting.since.Add(-time.Second)}, now)
	require.False(t, l.lost(waiting, now))
	require.True(t, l.lost(waiting, now.Add(stoppedAfter)), "the line has stopped")
	l.served(&offer{ticket: 3, since: waiting.since.Add(presumedLostAfter)}, now)
	require.True(t, l.lost(waiting, now), "a much later one has passed it")
}
