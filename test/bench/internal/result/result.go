// Package result holds what the benchmark measured, and judges it against the targets.
package result

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/tempfile"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// Version is that of the JSON format.
const Version = 1

// Status says how a run ended.
type Status string

// A stalled run keeps the figures up to its end. A failed one has none.
const (
	OK      Status = "ok"
	Stalled Status = "stalled"
	Failed  Status = "failed"
)

// Run is one network, from start to stop.
type Run struct {
	Variant string `json:"variant"`
	Status  Status `json:"status"`
	Problem string `json:"problem,omitempty"`
	// Seconds is the length of the timed part, which Blocks, Txs and Wasted cover.
	Seconds float64 `json:"seconds"`
	Blocks  int     `json:"blocks"`
	Txs     int     `json:"txs"`
	// Wasted counts places in blocks taken by repeated or failed transactions.
	Wasted int `json:"wasted"`
	// Refused counts submissions that a node turned away, and that were sent again.
	Refused int `json:"refused"`
	// Behind is how many of the blocks the slowest node lacked when the nodes were compared.
	Behind  int64                   `json:"behind"`
	Metrics map[plan.Metric]float64 `json:"metrics,omitempty"`
	Memory  []MemorySample          `json:"memory,omitempty"`
}

// MemorySample is the resident memory of the largest validator at one time.
type MemorySample struct {
	Seconds float64 `json:"seconds"`
	MB      float64 `json:"mb"`
}

// Beats reports whether r is the better run by the goal.
func (r Run) Beats(other Run, goal plan.Metric) bool {
	mine, have := r.Metrics[goal]
	theirs, theyHave := other.Metrics[goal]
	return have && (!theyHave || goal.Better(mine, theirs))
}

// Series is all that one engine did in one case.
type Series struct {
	Engine plan.Engine `json:"engine"`
	// Build and AppBuild identify the binaries, each as a program's name, a space and its version.
	Build    string    `json:"build"`
	AppBuild string    `json:"app_build,omitempty"`
	Date     time.Time `json:"date"`
	// Overrides are the config keys that were set on the command line.
	Overrides []string `json:"overrides,omitempty"`
	// Runs all use the best variant.
	Runs []Run `json:"runs"`
	// Rejected holds the trials of the other variants.
	Rejected []Run `json:"rejected,omitempty"`
	// Searching means that variants remain to be tried, so Runs may not show the engine at its best.
	Searching bool `json:"searching,omitempty"`
}

// Values returns the metric in each run that has it.
func (s Series) Values(metric plan.Metric) []float64 {
	var values []float64
	for _, run := range s.Runs {
		if value, ok := run.Metrics[metric]; ok {
			values = append(values, value)
		}
	}
	return values
}

// Median returns the metric's median over the runs that have it.
func (s Series) Median(metric plan.Metric) (float64, bool) {
	values := s.Values(metric)
	if len(values) == 0 {
		return 0, false
	}
	return Median(values), true
}

// Best returns the most that can be said for an engine. The search follows the case's
// goal, so by another metric the single trial of a rejected variant may beat the median.
func (s Series) Best(metric, goal plan.Metric) (best float64, ok bool) {
	best, ok = s.Median(metric)
	if metric == goal {
		return best, ok
	}
	for _, run := range s.Rejected {
		if value, has := run.Metrics[metric]; has && ok && run.Status == OK && metric.Better(value, best) {
			best = value
		}
	}
	return best, ok
}

// Variant names the settings of the runs.
func (s Series) Variant() string {
	if len(s.Runs) == 0 {
		return ""
	}
	return s.Runs[0].Variant
}

// Troubled returns the runs that stalled or failed.
func (s Series) Troubled() []Run {
	return slices.DeleteFunc(slices.Clone(s.Runs), func(r Run) bool { return r.Status == OK })
}

// Case is a case with its results.
type Case struct {
	plan.Case
	// Skipped says why the case did not run.
	Skipped string   `json:"skipped,omitempty"`
	Series  []Series `json:"series,omitempty"`
}

// Of returns an engine's series, which has no runs if the engine did not take part.
func (c Case) Of(engine plan.Engine) Series {
	if i := slices.IndexFunc(c.Series, func(s Series) bool { return s.Engine == engine }); i >= 0 {
		return c.Series[i]
	}
	return Series{Engine: engine}
}

// Machine is where the results come from.
type Machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	System string `json:"system"`
	// Network is "namespaces" or "loopback".
	Network string `json:"network"`
}

func (m Machine) String() string {
	return fmt.Sprintf("%d cores of %s, %s, %s", m.Cores, m.CPU, m.System, m.Network)
}

// File is the JSON document.
type File struct {
	Version int     `json:"version"`
	Machine Machine `json:"machine"`
	Cases   []Case  `json:"cases"`
}

// Case returns the named case, which has no series if it did not run.
func (f *File) Case(name string) Case {
	if i := f.index(name); i >= 0 {
		return f.Cases[i]
	}
	return Case{}
}

func (f *File) index(name string) int {
	return slices.IndexFunc(f.Cases, func(c Case) bool { return c.Name == name })
}

// Add puts in a case's results, over any earlier ones of the same engines.
// Those of other engines stay, unless their setup differs: then it drops them and says so.
func (f *File) Add(c Case) (dropped bool) {
	i := f.index(c.Name)
	if i < 0 {
		f.Cases = append(f.Cases, c)
		return false
	}
	if len(c.Series) == 0 {
		return false
	}
	c.Series = slices.Clone(c.Series)
	for _, old := range f.Cases[i].Series {
		switch {
		case len(c.Of(old.Engine).Runs) > 0:
		case f.Cases[i].Setup == c.Setup:
			c.Series = append(c.Series, old)
		default:
			dropped = true
		}
	}
	f.Cases[i] = c
	return dropped
}

// Load reads a file that Save wrote.
func Load(path string) (*File, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var f File
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if f.Version != Version {
		return nil, fmt.Errorf("%s has version %d, and this program reads version %d", path, f.Version, Version)
	}
	return &f, nil
}

// Save writes the file as JSON. If it is cut off, the earlier file stays whole.
func (f *File) Save(path string) error {
	data, err := json.MarshalIndent(f, "", " ")
	if err != nil {
		return err
	}
	return tempfile.WriteFileAtomic(path, append(data, '\n'), 0o644)
}
