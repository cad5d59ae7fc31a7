// Package report shows results as text, Markdown, SVG and HTML.
package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
)

const absent = "–"

// number prints three significant digits, or all of a whole part that has more.
func number(value float64) string {
	if size := math.Abs(value); size < 999.5 && size > 0 {
		decimals := min(max(0, 2-int(math.Floor(math.Log10(size)))), 4)
		rounded := math.Round(value*math.Pow10(decimals)) / math.Pow10(decimals)
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	digits := strconv.FormatFloat(value, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// figure prints a value with its unit.
func figure(metric plan.Metric, value float64) string {
	switch metric {
	case plan.Throughput:
		return number(value) + " tx/s"
	case plan.LatencyMedian, plan.LatencyP99:
		return number(value) + " ms"
	case plan.BlockRate, plan.SteadyRate:
		return number(value) + " blocks/s"
	case plan.BytesPerBlock, plan.DiskPerBlock:
		if value >= 1e6 {
			return number(value/1e6) + " MB"
		}
		return number(value/1e3) + " KB"
	case plan.PeakMemory:
		return number(value) + " MB"
	case plan.EngineCPU, plan.AppCPU, plan.ToolCPU, plan.OtherCPU:
		return number(math.Round(value*1000)/10) + "%"
	default:
		return number(value)
	}
}

// ratio prints a target's ratio or bound in the form that suits it.
func ratio(target result.Target, value float64) string {
	switch {
	case target.Basis == result.Absolute:
		return figure(target.Metric, value)
	case target.Basis != result.OverCometBFT:
		return number(value*100) + "%"
	default:
		return number(value) + "×"
	}
}

type column struct {
	metric plan.Metric
	title  string
}

var columns = []column{
	{plan.Throughput, "Throughput"},
	{plan.LatencyMedian, "Median latency"},
	{plan.LatencyP99, "p99 latency"},
	{plan.BlockRate, "Block rate"},
	{plan.SteadyRate, "Without start-up"},
	{plan.TxsPerBlock, "Txs/block"},
	{plan.DiskPerBlock, "Disk/block"},
	{plan.BytesPerBlock, "Bytes/block"},
	{plan.Amplification, "Bytes/tx byte"},
	{plan.EngineCPU, "CPU"},
	{plan.AppCPU, "App CPU"},
	{plan.PeakMemory, "Memory"},
	{plan.ToolCPU, "Tool CPU"},
	{plan.OtherCPU, "Other CPU"},
}

func titleOf(metric plan.Metric) string {
	for _, c := range columns {
		if c.metric == metric {
			return c.title
		}
	}
	return string(metric)
}

// Line describes one run.
func Line(run result.Run) string {
	var parts []string
	if run.Status != result.OK {
		parts = append(parts, strings.ToUpper(string(run.Status))+": "+run.Problem)
	}
	for _, c := range columns {
		if value, ok := run.Metrics[c.metric]; ok {
			parts = append(parts, c.title+" "+figure(c.metric, value))
		}
	}
	return strings.Join(append(parts, oddities(run)...), "; ")
}

func oddities(run result.Run) (notes []string) {
	if run.Wasted > 0 {
		notes = append(notes, fmt.Sprintf("%d repeated or failed transactions in blocks", run.Wasted))
	}
	if run.Refused > 0 {
		notes = append(notes, fmt.Sprintf("%d submissions refused", run.Refused))
	}
	if run.Behind > 0 {
		notes = append(notes, fmt.Sprintf("a node stayed %d blocks behind", run.Behind))
	}
	return notes
}

// Describe lists a case's conditions.
func Describe(s plan.Setup) string {
	parts := []string{fmt.Sprintf("%d validators", s.Validators), string(s.App)}
	add := func(value int, format string) {
		if value > 0 {
			parts = append(parts, fmt.Sprintf(format, value))
		}
	}
	if s.ByRank {
		parts = append(parts, "stake as 1/rank")
	}
	add(s.SyncBlocks, "a new node syncs %d blocks")
	if s.SyncBlocks == 0 {
		add(s.Window, "%d in flight")
	}
	add(s.BlockTxs, "blocks of up to %d")
	add(s.UplinkMbit, "%d Mbit/s")
	add(int(2*s.OneWayDelay.Milliseconds()), "%d ms round trip")
	add(s.Dead, "%d dead")
	add(s.HalfSending, "%d half-sending")
	if s.Curve != "" {
		parts = append(parts, "curve "+s.Curve)
	}
	return strings.Join(append(parts, "time-out "+s.TimeoutPropose.String()), ", ")
}
