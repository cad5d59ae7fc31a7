package result

import (
	"fmt"
	"slices"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// Basis is what a target divides LinSBFT's figure by.
type Basis int

// The bases.
const (
	Absolute Basis = iota
	OverCometBFT
	OverLinkLimit
)

// Relation is how a ratio must stand to its bound.
type Relation string

// The relations.
const (
	AtLeast Relation = "≥"
	AtMost  Relation = "≤"
)

func (r Relation) holds(value, bound float64) bool {
	if r == AtLeast {
		return value >= bound
	}
	return value <= bound
}

// Target is one of the project's goals.
type Target struct {
	Title string
	// Case is empty if the target holds for every case that CometBFT ran.
	Case     string
	Metric   plan.Metric
	Basis    Basis
	Relation Relation
	Bounds   map[plan.Engine]float64
}

// soakSeconds keeps a shortened run from passing for the five-minute one.
const soakSeconds = 300

func targets() []Target {
	both := func(pipelined, compatible float64) map[plan.Engine]float64 {
		return map[plan.Engine]float64{plan.Pipelined: pipelined, plan.Compatible: compatible}
	}
	return []Target{
		{"Blocks per second, 200 ms round trip, n=4", plan.Wide4, plan.BlockRate, OverCometBFT, AtLeast, both(2.2, 1)},
		{"Median latency, 200 ms round trip, n=4", plan.Wide4, plan.LatencyMedian, OverCometBFT, AtMost, both(0.9, 1)},
		{"Blocks per second, 200 ms round trip, n=16", plan.Wide16, plan.BlockRate, OverCometBFT, AtLeast, both(3.3, 1.4)},
		{"Blocks per second, stake as 1/rank, n=64", plan.Stake64, plan.BlockRate, OverCometBFT, AtLeast, both(6, 3)},
		{"Peak throughput, n=5", plan.Peak5, plan.Throughput, OverCometBFT, AtLeast, both(3, 2.2)},
		{"Peak throughput, n=16", plan.Peak16, plan.Throughput, OverCometBFT, AtLeast, both(3, 2.2)},
		{"Share of the link's limit, n=16, 8 Mbit/s", plan.Link8x16, plan.Throughput, OverLinkLimit, AtLeast, both(0.7, 0.6)},
		{"Block sync with start-up, n=16", plan.Sync16, plan.BlockRate, OverCometBFT, AtLeast, both(4, 3)},
		{"Disk bytes for each synced block", plan.Sync16, plan.DiskPerBlock, OverCometBFT, AtMost, both(1, 1.2)},
		{"Cosmos SDK bank sends, n=4", plan.SDK4, plan.Throughput, OverCometBFT, AtLeast, both(1, 1)},
		{"Peak memory in the worst case", "", plan.PeakMemory, OverCometBFT, AtMost, both(2, 2)},
		{"Memory growth over five minutes, n=16", plan.Memory16, plan.MemoryGrowth, Absolute, AtMost, both(1.1, 1.1)},
	}
}

// Outcome is whether a target holds.
type Outcome string

// The outcomes.
const (
	Met        Outcome = "met"
	Missed     Outcome = "missed"
	Unmeasured Outcome = "not measured"
)

// Verdict is a target judged for one mode.
type Verdict struct {
	Target
	Engine plan.Engine
	// Value and Reference are nil where a figure is lacking. Ratio is their
	// quotient, or Value itself if the target is absolute.
	Value, Reference, Ratio *float64
	Outcome                 Outcome
	Remark                  string
}

// Verdicts judges every target for each mode.
func (f *File) Verdicts() []Verdict {
	var verdicts []Verdict
	for _, target := range targets() {
		for _, engine := range plan.Engines() {
			if _, applies := target.Bounds[engine]; !applies {
				continue
			}
			if target.Case == "" {
				verdicts = append(verdicts, f.judgeWorst(target, engine))
			} else {
				verdicts = append(verdicts, judge(target, f.Case(target.Case), engine))
			}
		}
	}
	return verdicts
}

// judgeWorst judges the case with the highest ratio.
func (f *File) judgeWorst(target Target, engine plan.Engine) Verdict {
	worst := Verdict{Target: target, Engine: engine, Outcome: Unmeasured}
	for _, c := range f.Cases {
		v := judge(target, c, engine)
		if v.Ratio != nil && v.Outcome != Unmeasured && (worst.Ratio == nil || *v.Ratio > *worst.Ratio) {
			worst = v
			worst.Remark = strings.TrimSuffix(c.Name+", "+v.Remark, ", ")
		}
	}
	return worst
}

func judge(target Target, c Case, engine plan.Engine) Verdict {
	v := Verdict{Target: target, Engine: engine, Outcome: Unmeasured}
	series := c.Of(engine)
	if value, ok := series.Median(target.Metric); ok {
		v.Value = &value
	}
	if reference, ok := c.reference(target); ok {
		v.Reference = &reference
	}
	if target.Basis == Absolute {
		v.Ratio = v.Value
	} else if v.Value != nil && v.Reference != nil && *v.Reference > 0 {
		v.Ratio = new(*v.Value / *v.Reference)
	}
	switch troubled := series.Troubled(); {
	case len(troubled) > 0:
		v.Outcome, v.Remark = Missed, "a run "+string(troubled[0].Status)
	case v.Ratio == nil:
	case !c.asPlanned():
		v.Remark = "the setup was changed"
	case series.Variant() != plan.BaseName:
		v.Remark = "LinSBFT did not run on " + plan.BaseName
	case target.Basis == OverCometBFT && c.Of(plan.CometBFT).Searching:
		v.Remark = "CometBFT's search was cut off"
	case c.Name == plan.Memory16 && slices.ContainsFunc(series.Runs, func(r Run) bool { return r.Seconds < soakSeconds }):
		v.Remark = "the run was too short"
	default:
		v.Outcome, v.Remark = Missed, fewRuns(target, c, series)
		if target.Relation.holds(*v.Ratio, target.Bounds[engine]) {
			v.Outcome = Met
		}
	}
	return v
}

// fewRuns returns a remark if a figure is not a median of enough runs. The targets for memory need only one.
func fewRuns(target Target, c Case, series Series) string {
	runs := len(series.Values(target.Metric))
	if target.Basis == OverCometBFT {
		runs = min(runs, len(c.Of(plan.CometBFT).Values(target.Metric)))
	}
	if runs >= plan.TargetRuns || target.Case == "" || target.Case == plan.Memory16 {
		return ""
	}
	return fmt.Sprintf("only %d of %d runs", runs, plan.TargetRuns)
}

// asPlanned is false if a flag changed the conditions.
func (c Case) asPlanned() bool {
	return slices.ContainsFunc(plan.Cases(), func(p plan.Case) bool { return p.Name == c.Name && p.Setup == c.Setup })
}

func (c Case) reference(target Target) (float64, bool) {
	switch {
	case target.Basis == OverLinkLimit:
		return float64(c.Setup.UplinkMbit) * 1e6 / 8 / plan.TxBytes, c.Setup.UplinkMbit > 0
	case target.Basis == Absolute:
		return 0, false
	case target.Metric == plan.PeakMemory:
		// A variant that does less work would need less memory.
		return c.Of(plan.CometBFT).Median(target.Metric)
	default:
		return c.Of(plan.CometBFT).Best(target.Metric, c.Goal)
	}
}
