package recorder

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCheck(t *testing.T) {
	const start = "Info 0,InitChain 5,"
	for script, problem := range map[string]string{
		start + "PrepareProposal 5,ProcessProposal 5,ExtendVote 5,FinalizeBlock 5,Commit 0,ProcessProposal 6": "",
		start + "FinalizeBlock 5 a,Info 0,InitChain 5,FinalizeBlock 5 a,Commit 0,Info 5,FinalizeBlock 6":      "",
		"InitChain 1":                                       "no handshake",
		"Info 0,FinalizeBlock 1":                            "InitChain belongs",
		"Info 3,InitChain 1":                                "InitChain belongs",
		start + "PrepareProposal 6":                         "expects height 5",
		start + "FinalizeBlock 5,ProcessProposal 6":         "follows FinalizeBlock",
		start + "ProcessProposal 5,Commit 0":                "follows ProcessProposal",
		start + "FinalizeBlock 5,Commit 0,ExtendVote 5":     "expects height 6",
		"Info 4,FinalizeBlock 5 a,Info 4,FinalizeBlock 5 b": "finalized there before",
	} {
		var calls []Call
		for line := range strings.SplitSeq(script, ",") {
			var call Call
			_, _ = fmt.Sscan(line, &call.Method, &call.Height, &call.Hash) // the hash is optional
			calls = append(calls, call)
		}
		if err := Check(calls); problem == "" {
			require.NoError(t, err, script)
		} else {
			require.ErrorContains(t, err, problem, script)
		}
	}
}
