package commands

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/cometbft/cometbft/types"
	"github.com/spf13/pflag"
)

const powersFlag = "powers"

// powerList is the value of --powers. pflag's own list would read 010 as 8.
type powerList []int64

func addPowersFlag(flags *pflag.FlagSet, powers *powerList) {
	flags.Var(powers, powersFlag, "each validator's voting power, such as 40,20,20,20; with --app evm, its stake in ether (default: equal)")
}

func (l *powerList) Type() string { return "list" }

func (l *powerList) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint([]int64(*l)), "[]"), " ", ",")
}

// Set adds to the list, so that the flag may be repeated.
func (l *powerList) Set(text string) error {
	room := types.MaxTotalVotingPower
	for _, power := range *l {
		room -= power
	}
	for item := range strings.SplitSeq(text, ",") {
		power, err := strconv.ParseInt(strings.TrimSpace(item), 10, 64)
		if err != nil || power < 1 || power > room {
			return fmt.Errorf("%.40q is no power: each is a whole number from 1, and their sum is at most %d", item, types.MaxTotalVotingPower)
		}
		*l, room = append(*l, power), room-power
	}
	return nil
}

// validators returns their number, which the list sets unless the flag for it is given too.
func (l *powerList) validators(countFlag *pflag.Flag, count int) (int, error) {
	switch {
	case len(*l) == 0:
		return count, nil
	case countFlag.Changed && count != len(*l):
		return 0, fmt.Errorf("--%s is %d, but --%s has %d values", countFlag.Name, count, powersFlag, len(*l))
	default:
		return len(*l), nil
	}
}
