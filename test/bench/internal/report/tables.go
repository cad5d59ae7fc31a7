package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
)

// table holds plain text. Each format escapes it in its own way.
type table struct {
	Title  string
	Header []string
	Rows   [][]string
}

// ordered returns the cases in the plan's order, whatever the order of measuring.
func ordered(f *result.File) []result.Case {
	rank := map[string]int{}
	for i, c := range plan.Cases() {
		rank[c.Name] = i
	}
	cases := slices.Clone(f.Cases)
	slices.SortStableFunc(cases, func(a, b result.Case) int { return cmp.Compare(rank[a.Name], rank[b.Name]) })
	return cases
}

// eachSeries visits the series that have runs, in the order of the reports.
func eachSeries(f *result.File, visit func(result.Case, result.Series)) {
	for _, c := range ordered(f) {
		for _, engine := range plan.Engines() {
			if s := c.Of(engine); len(s.Runs) > 0 {
				visit(c, s)
			}
		}
	}
}

func targetTable(verdicts []result.Verdict) table {
	t := table{Title: "Targets", Header: []string{"Target", "Mode", "LinSBFT", "Against", "Ratio", "Needed", "Result"}}
	against := map[result.Basis]string{result.OverCometBFT: "CometBFT ", result.OverLinkLimit: "limit "}
	for _, v := range verdicts {
		value, reference, quotient, outcome := absent, absent, absent, string(v.Outcome)
		if v.Value != nil {
			value = figure(v.Metric, *v.Value)
		}
		if v.Reference != nil {
			reference = against[v.Basis] + figure(v.Metric, *v.Reference)
		}
		if v.Ratio != nil && v.Basis != result.Absolute {
			quotient = ratio(v.Target, *v.Ratio)
		}
		if v.Remark != "" {
			outcome += ": " + v.Remark
		}
		needed := string(v.Relation) + " " + ratio(v.Target, v.Bounds[v.Engine])
		t.Rows = append(t.Rows, []string{v.Title, string(v.Engine), value, reference, quotient, needed, outcome})
	}
	return t
}

// caseTable has the cases of block sync, or the others. It leaves out the columns that none of them has.
func caseTable(f *result.File, title string, syncs bool) table {
	t := table{Title: title, Header: []string{"Case", "Engine", "Variant", "Runs"}}
	var all []result.Series
	eachSeries(f, func(c result.Case, s result.Series) {
		if syncs == (c.Setup.SyncBlocks > 0) {
			all, t.Rows = append(all, s), append(t.Rows, []string{c.Name, string(s.Engine), s.Variant(), strconv.Itoa(len(s.Runs))})
		}
	})
	for _, column := range columns {
		if !slices.ContainsFunc(all, func(s result.Series) bool { return len(s.Values(column.metric)) > 0 }) {
			continue
		}
		t.Header = append(t.Header, column.title)
		for i, s := range all {
			cell := absent
			if value, ok := s.Median(column.metric); ok {
				cell = figure(column.metric, value)
			}
			t.Rows[i] = append(t.Rows[i], cell)
		}
	}
	return t
}

// losses lists each figure in which CometBFT did better.
func losses(c result.Case, s result.Series) (lost []string) {
	compared := []plan.Metric{
		plan.Throughput, plan.LatencyMedian, plan.LatencyP99, plan.SteadyRate, plan.DiskPerBlock, plan.Amplification, plan.PeakMemory,
	}
	// Under full load, fewer and larger blocks are no loss.
	if c.Goal != plan.Throughput {
		compared = append(compared, plan.BlockRate, plan.BytesPerBlock)
	}
	for _, column := range columns {
		m := column.metric
		ours, measured := s.Median(m)
		if theirs, ok := c.Of(plan.CometBFT).Median(m); ok && measured && slices.Contains(compared, m) && m.Better(theirs, ours) {
			lost = append(lost, fmt.Sprintf("%s %s against %s", strings.ToLower(column.title), figure(m, ours), figure(m, theirs)))
		}
	}
	return lost
}

// remarkTable lists the cases that LinSBFT lost, and whatever else a reader must know.
func remarkTable(f *result.File) table {
	t := table{Title: "Losses and remarks", Header: []string{"Case", "Engine", "Remark"}}
	for _, c := range ordered(f) {
		if c.Skipped != "" {
			t.Rows = append(t.Rows, []string{c.Name, "all", "skipped: " + c.Skipped})
		}
	}
	eachSeries(f, func(c result.Case, s result.Series) {
		add := func(remark string) { t.Rows = append(t.Rows, []string{c.Name, string(s.Engine), remark}) }
		if lost := losses(c, s); lost != nil {
			add("loses to CometBFT: " + strings.Join(lost, "; "))
		}
		if s.Searching {
			add("the search for its best settings was cut off")
		}
		if len(s.Overrides) > 0 {
			add("run with " + strings.Join(s.Overrides, " "))
		}
		for i, run := range s.Runs {
			notes := oddities(run)
			if run.Status != result.OK {
				notes = append(notes, string(run.Status)+": "+run.Problem)
			}
			if notes != nil {
				add(fmt.Sprintf("run %d: %s", i+1, strings.Join(notes, "; ")))
			}
		}
	})
	return t
}

func setupTable(f *result.File) table {
	t := table{Title: "Conditions", Header: []string{"Case", "Conditions", "Other variants tried"}}
	for _, c := range ordered(f) {
		var tried []string
		for _, engine := range plan.Engines() {
			for _, run := range c.Of(engine).Rejected {
				outcome := string(run.Status)
				if value, ok := run.Metrics[c.Goal]; ok {
					outcome = figure(c.Goal, value)
				}
				tried = append(tried, fmt.Sprintf("%s %s: %s", engine, run.Variant, outcome))
			}
		}
		t.Rows = append(t.Rows, []string{c.Name, Describe(c.Setup), cmp.Or(strings.Join(tried, "; "), absent)})
	}
	return t
}

// details returns the tables after the targets, without empty ones.
func details(f *result.File) []table {
	all := []table{remarkTable(f), caseTable(f, "Cases", false), caseTable(f, "Block sync", true), setupTable(f)}
	return slices.DeleteFunc(all, func(t table) bool { return len(t.Rows) == 0 })
}

// provenance says where and when the figures were measured, and of what.
func provenance(f *result.File) string {
	var days []string
	eachSeries(f, func(_ result.Case, s result.Series) { days = append(days, s.Date.Format(time.DateOnly)) })
	if days == nil {
		return "Nothing was measured."
	}
	slices.Sort(days)
	text := fmt.Sprintf("Measured on %s (%s) with %s. Each figure is the median of its runs.",
		strings.Join(slices.Compact(days), ", "), f.Machine, strings.Join(f.Builds(), ", "))
	if err := f.Publishable(); err != nil {
		text += " Not fit to publish: " + err.Error() + "."
	}
	return text
}

// Summary returns, for a terminal, the targets that have a figure, and the remarks.
func Summary(f *result.File) string {
	verdicts := slices.DeleteFunc(f.Verdicts(), func(v result.Verdict) bool { return v.Value == nil && v.Outcome == result.Unmeasured })
	var text strings.Builder
	for _, t := range []table{targetTable(verdicts), remarkTable(f)} {
		if len(t.Rows) == 0 {
			continue
		}
		aligned := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		for _, row := range append([][]string{nil, t.Header}, t.Rows...) {
			fmt.Fprintln(aligned, strings.Join(row, "\t"))
		}
		_ = aligned.Flush() // a strings.Builder cannot fail
	}
	if err := result.OneBuildEach(f.Builds()); err != nil {
		fmt.Fprintln(&text, "\nwarning:", err)
	}
	return text.String()
}
