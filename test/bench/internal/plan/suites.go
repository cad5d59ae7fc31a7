package plan

import (
	"fmt"
	"path"
	"slices"
)

// TargetRuns is the number of runs of which a target takes the median.
const TargetRuns = 3

// Match returns the cases whose names match any of the shell patterns.
func Match(patterns []string) ([]Case, error) {
	var matched []Case
	for _, pattern := range patterns {
		found := false
		for _, c := range Cases() {
			if ok, _ := path.Match(pattern, c.Name); ok {
				found = true
				if !slices.ContainsFunc(matched, func(m Case) bool { return m.Name == c.Name }) {
					matched = append(matched, c)
				}
			}
		}
		if !found {
			return nil, fmt.Errorf("no case matches %q; -suite full -list shows them all", pattern)
		}
	}
	return matched, nil
}

// Suite returns the cases of a suite, and the number of runs of each.
func Suite(name string) (cases []Case, runs int, err error) {
	switch name {
	case "quick":
		cases, err = searching(1, Wide4, Wide16, Peak5, Peak16, Link8x16)
		for i := range cases {
			cases[i].Duration = min(cases[i].Duration, seconds(8))
		}
		return cases, 1, err
	case "targets":
		cases, err = searching(3, Wide4, Wide16, Stake64, Peak5, Peak16, Link8x16, Sync16, SDK4)
		return cases, TargetRuns, err
	case "further":
		cases, err = searching(1, "stake-100", "wan-16", "latency-*", "empty-32", "evm-5", "block*-16", "half-3", "dead-3",
			"8mbit-32", "8mbit-64", "1mbit-64", Memory16)
		for i := range cases {
			// These are held against the paper. CometBFT's runs there take many minutes each.
			cases[i].OwnOnly = cases[i].OwnOnly || cases[i].Setup.UplinkMbit > 0 && cases[i].Setup.Validators > 32
		}
		return cases, 1, err
	case "full":
		return Cases(), 1, nil
	}
	return nil, 0, fmt.Errorf("unknown suite %q: use quick, targets, further or full", name)
}

// searching returns cases with only the first steps of their searches, which are the likeliest to help.
func searching(steps int, patterns ...string) ([]Case, error) {
	cases, err := Match(patterns)
	for i := range cases {
		search := &cases[i].Search
		search.Steps = search.Steps[:min(steps, len(search.Steps))]
	}
	return cases, err
}
