package votingkey

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// The flag that allows a takeover is also what resumes voting after a lost journal.
func TestANodeThatResumedWithItsKeyDoesNotTakeTheSeatBack(t *testing.T) {
	w := newWorld(t)
	first, second := w.newNode(), w.newNode()
	require.True(t, first.votes())
	first.pin()
	first.start(true)
	for range 3 {
		require.True(t, first.votes())
		w.executed += 1000
	}

	require.False(t, second.start(true).votes())
	second.pin()
	require.True(t, second.votes())
	require.False(t, first.votes())
	require.Nil(t, first.offer)
}
