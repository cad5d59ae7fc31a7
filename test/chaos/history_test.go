//go:build e2e && linux

package chaos

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/chaos/register"
	"github.com/linsbft/linsbft/test/testnet"
)

var registerModel = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		if op := input.(register.Op); op.Swap {
			return output == state, op.ID
		}
		return output == state, state
	},
}

// checkLinearizable checks the history of each register. An answered call counts as
// its client saw it. For the others, executed gives the results of the swaps that the
// chain holds; they never end, since they may have taken effect at any later time. An
// unanswered read changed nothing and told nobody, and each would double the search.
func checkLinearizable(history []call, executed map[string]string) error {
	var registers [register.Keys][]porcupine.Operation
	start := history[0].sent // differences use the monotonic clock
	for _, c := range history {
		operation := porcupine.Operation{Input: c.op, Output: c.result, Call: int64(c.sent.Sub(start)), Return: int64(c.ended.Sub(start))}
		if !c.answered {
			result, found := executed[string(c.op.Tx())]
			if !found || !c.op.Swap {
				continue
			}
			operation.Output, operation.Return = result, math.MaxInt64
		}
		registers[c.op.Key] = append(registers[c.op.Key], operation)
	}
	for key, operations := range registers {
		if verdict := porcupine.CheckOperationsTimeout(registerModel, operations, testnet.Patience); verdict != porcupine.Ok {
			return fmt.Errorf("the verdict on the %d operations of register %d is %s", len(operations), key, verdict)
		}
	}
	return nil
}

func TestCheckerFindsWhatIsNotLinearizable(t *testing.T) {
	now := time.Now()
	at := func(second int, id string, swap bool, result string) call {
		sent := now.Add(time.Duration(second) * time.Second)
		return call{op: register.Op{ID: id, Swap: swap}, sent: sent, ended: sent.Add(time.Millisecond), answered: true, result: result}
	}
	unanswered := call{op: register.Op{ID: "b", Swap: true}, sent: now.Add(time.Second)}
	late := map[string]string{string(unanswered.op.Tx()): "a"}
	write := at(0, "a", true, "")
	require.NoError(t, checkLinearizable([]call{write, unanswered, at(2, "c", false, "a"), at(3, "d", false, "b")}, late))
	outage := []call{write, unanswered}
	for i := range 64 {
		read := call{op: register.Op{ID: fmt.Sprint(i)}, sent: now.Add(time.Duration(2+i) * time.Second)}
		outage, late[string(read.op.Tx())] = append(outage, read), "b"
	}
	late[string(outage[2].op.Tx())] = "a"
	require.NoError(t, checkLinearizable(outage, late), "unanswered reads must not exhaust the search")
	for name, history := range map[string][]call{
		"a stale read":           {write, at(2, "c", false, "")},
		"a lost write":           {write, at(2, "c", true, "")},
		"a read from the future": {at(-1, "c", false, "a"), write},
		"a write applied twice":  {write, unanswered, at(2, "c", true, "b"), at(3, "d", false, "b")},
	} {
		require.ErrorContains(t, checkLinearizable(history, late), string(porcupine.Illegal), name)
	}
}
