package mempool

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAQueuedTransactionIsNotTakenForLost(t *testing.T) {
	at := func(seconds int) time.Time { return time.Unix(1000+int64(seconds), 0) }
	own := func(sent int, sends uint8) *entry { return &entry{own: true, sends: sends, seenAt: at(sent)} }
	theirs := &entry{seenAt: at(5)}
	for name, c := range map[string]struct {
		committed []*entry
		lost      bool
	}{
		"nothing is committed":                     {nil, true},
		"others' overtake it":                      {[]*entry{theirs}, true},
		"older ones of others are committed":       {[]*entry{{seenAt: at(-1)}}, false},
		"others' overtake it while our line moves": {[]*entry{theirs, own(-1, 1)}, false},
		"a repeat of ours overtakes it":            {[]*entry{own(5, 2), own(-1, 1)}, false},
		"a later one of ours overtakes it":         {[]*entry{own(5, 1)}, true},
	} {
		l := losses{patience: 10 * time.Second}
		for _, e := range c.committed {
			l.noteCommitted(e, at(8))
		}
		require.False(t, l.seemsLost(own(0, 1), at(9)), name)
		require.Equal(t, c.lost, l.seemsLost(own(0, 1), at(11)), name)
	}
}

func TestRepeatsSlowDown(t *testing.T) {
	sentAt := time.Unix(1000, 0)
	idle, twice := losses{patience: resendAfter}, &entry{own: true, sends: 2, seenAt: sentAt}
	require.False(t, idle.seemsLost(twice, sentAt.Add(resendAfter)))
	require.True(t, idle.seemsLost(twice, sentAt.Add(2*resendAfter)))
	require.False(t, idle.seemsLost(&entry{seenAt: sentAt}, sentAt.Add(time.Hour)), "it is not ours")
}
