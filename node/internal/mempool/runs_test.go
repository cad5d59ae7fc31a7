package mempool

import (
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node/internal/network"
)

// rebuild returns what a voter finds of a leader's proposal, and the number of runs in that.
func rebuild(leader, voter *fixture, texts ...string) (found types.Txs, count int) {
	runs, _ := leader.Name(keysOf(txsOf(texts...)))
	for _, run := range runs {
		txs, _ := voter.Follow(run)
		found = append(found, txs...)
	}
	return found, len(runs)
}

func TestProposalsNameRunsOfBatches(t *testing.T) {
	abc, xby := []string{"a", "b", "c"}, []string{"x", "b", "y", "z"}
	for name, c := range map[string]struct {
		leader, voter   [][]string
		proposed, found []string
		runs            int
	}{
		"a whole batch":    {[][]string{abc}, [][]string{abc}, abc, abc, 1},
		"its start":        {[][]string{abc}, [][]string{abc}, abc[:2], abc[:2], 1},
		"its end":          {[][]string{abc}, [][]string{abc}, abc[1:], abc[1:], 1},
		"reordered":        {[][]string{abc}, [][]string{abc}, []string{"c", "a", "b"}, []string{"c", "a", "b"}, 2},
		"a lost batch":     {[][]string{abc}, nil, abc, nil, 1},
		"another batch":    {[][]string{abc}, [][]string{{"a", "x", "y"}}, abc, abc[:1], 1},
		"one in two":       {[][]string{abc, xby}, [][]string{xby, abc}, []string{"a", "b", "c", "x", "y", "z"}, []string{"a", "b", "c", "x", "y", "z"}, 5},
		"twice in a batch": {[][]string{{"a", "a", "b"}}, [][]string{{"a", "a", "b"}}, []string{"a", "b"}, []string{"a", "b"}, 2},
	} {
		t.Run(name, func(t *testing.T) {
			leader, voter := start(t, "local", &testApp{}, nil), start(t, "local", &testApp{}, nil)
			for _, texts := range c.leader {
				leader.hear(0, texts...)
			}
			for _, texts := range c.voter {
				voter.hear(0, texts...)
			}
			found, runs := rebuild(leader, voter, c.proposed...)
			require.Equal(t, txsOf(c.found...), found)
			require.Equal(t, c.runs, runs)
		})
	}
}

func TestSenderAndFullNodeFollowTheValidatorsBatch(t *testing.T) {
	texts := []string{"a", "b", "c"}
	full, validator := start(t, "local", &testApp{}, nil), start(t, "local", &testApp{}, nil)
	full.net.with(func() { full.net.fullNode, full.net.validators = true, []network.Address{{'v'}} })
	full.admit(texts...)
	full.awaitSent("v", texts...)

	validator.net.with(func() { validator.net.backlog = maxBacklog }) // so that all leave in one batch
	validator.net.handler.Receive(network.Message{Peer: "peer", Body: encodeBatch(0, true, texts...)})
	validator.settled()
	validator.net.with(func() { validator.net.backlog = 0 })
	validator.awaitSent("all", texts...)
	full.hear(0, texts...)

	found, runs := rebuild(validator, full, texts...)
	require.Equal(t, txsOf(texts...), found)
	require.Equal(t, 1, runs)
	_, unknown := validator.Name(keysOf(txsOf("a", "new", "b")))
	require.Equal(t, []int{1}, unknown)
}

func TestAForgottenTransactionIsNotKeptByItsNeighbours(t *testing.T) {
	f := start(t, "local", &testApp{}, nil)
	f.hear(0, "a", "b", "c")
	require.Len(t, f.settled(), 3)
	require.NoError(t, f.RemoveTxByKey(types.Tx("b").Key()))
	f.mu.Lock()
	defer f.mu.Unlock()
	require.Nil(t, f.store.find(types.Tx("a").Key()).follower)
	require.Nil(t, f.store.find(types.Tx("c").Key()).leader)
}
