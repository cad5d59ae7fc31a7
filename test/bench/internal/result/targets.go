package result

import (
	"slices"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// Basis is what a target divides LinSBFT's figure by.
type Basis int

// The bases.
const (
	Absolute Basis = iota
	OverCometBFT
	OverLinkLimit
	OverOwnPeak
)

// Relation is how a ratio must stand to its bound.
type Relation string

// The relations.
const (
	AtLeast Relation = "≥"
	Above   Relation = ">"
	AtMost  Relation = "≤"
	Below   Relation = "<"
)

func (r Relation) holds(value, bound float64) bool {
	switch r {
	case AtLeast:
		return value >= bound
	case Above:
		return value > bound
	case AtMost:
		return value <= bound
	default:
		return value < bound
	}
}

// Target is one of the project's goals.
type Target struct {
	Title    string
	Case     string
	Metric   plan.Metric
	Basis    Basis
	Relation Relation
	Bounds   map[plan.Engine]float64
}

// soakSeconds keeps a shortened run from passing for the ten-minute one.
const soakSeconds = 600

func targets() []Target {
	both := func(pipelined, compatible float64) map[plan.Engine]float64 {
		return map[plan.Engine]float64{plan.Pipelined: pipelined, plan.Compatible: compatible}
	}
	return []Target{
		{"Peak throughput, n=5", plan.Peak5, plan.Throughput, OverCometBFT, AtLeast, both(2, 1.2)},
		{"Peak throughput, n=16", plan.Peak16, plan.Throughput, OverCometBFT, AtLeast, both(3, 2)},
		{"Throughput, n=16, 8 Mbit/s", plan.Link8x16, plan.Throughput, OverCometBFT, AtLeast, both(12, 6)},
		{"Share of the link's limit, n=16, 8 Mbit/s", plan.Link8x16, plan.Throughput, OverLinkLimit, AtLeast, map[plan.Engine]float64{plan.Pipelined: 0.45}},
		{"Median latency at light load, n=16", plan.Light16, plan.LatencyMedian, OverCometBFT, AtMost, both(0.25, 0.5)},
		{"Bytes per empty block, n=32", plan.Empty32, plan.BytesPerBlock, OverCometBFT, AtMost, both(1.0/150, 1.0/30)},
		{"Bytes per transaction byte per receiver, n=16", plan.Peak16, plan.Amplification, Absolute, AtMost, both(1.4, 1.6)},
		{"Throughput with 3 of 16 dead", plan.Dead3, plan.Throughput, OverOwnPeak, AtLeast, both(0.7, 0.7)},
		{"EVM token transfers, n=5", plan.EVM5, plan.Throughput, OverCometBFT, AtLeast, both(1.5, 1)},
		{"Beat the paper, n=32, 8 Mbit/s", plan.Link8x32, plan.Throughput, Absolute, Above, both(497, 497)},
		{"Beat the paper, n=64, 8 Mbit/s", plan.Link8x64, plan.Throughput, Absolute, Above, both(173, 173)},
		{"Keep committing, n=64, 1 Mbit/s", plan.Link1x64, plan.Throughput, Absolute, Above, both(0, 0)},
		{"Peak memory over ten minutes, n=16", plan.Memory16, plan.PeakMemory, Absolute, Below, both(300, 300)},
		{"Memory growth over ten minutes, n=16", plan.Memory16, plan.MemoryGrowth, Absolute, AtMost, both(1.1, 1.1)},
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
			if _, applies := target.Bounds[engine]; applies {
				verdicts = append(verdicts, f.judge(target, engine))
			}
		}
	}
	return verdicts
}

func (f *File) judge(target Target, engine plan.Engine) Verdict {
	v := Verdict{Target: target, Engine: engine, Outcome: Unmeasured}
	c := f.Case(target.Case)
	series := c.Of(engine)
	if value, ok := series.Median(target.Metric); ok {
		v.Value = &value
	}
	if reference, ok := f.reference(target, engine); ok {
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
	case !asPlanned(c):
		v.Remark = "the setup was changed"
	case c.Name == plan.Memory16 && slices.ContainsFunc(series.Runs, func(r Run) bool { return r.Seconds < soakSeconds }):
		v.Remark = "the run was too short"
	case target.Relation.holds(*v.Ratio, target.Bounds[engine]):
		v.Outcome = Met
	default:
		v.Outcome = Missed
	}
	return v
}

// asPlanned is false if a flag changed the number of validators, which the targets name.
func asPlanned(c Case) bool {
	return slices.ContainsFunc(plan.Cases(), func(p plan.Case) bool {
		return p.Name == c.Name && p.Setup.Validators == c.Setup.Validators
	})
}

func (f *File) reference(target Target, engine plan.Engine) (float64, bool) {
	switch c := f.Case(target.Case); target.Basis {
	case OverCometBFT:
		return c.Of(plan.CometBFT).Median(target.Metric)
	case OverOwnPeak:
		peak := f.Case(plan.Peak16)
		value, ok := peak.Of(engine).Median(target.Metric)
		return value, ok && asPlanned(peak)
	case OverLinkLimit:
		return float64(c.Setup.UplinkMbit) * 1e6 / 8 / plan.TxBytes, c.Setup.UplinkMbit > 0
	default:
		return 0, false
	}
}
