package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
)

const hostile = `<script>a|b & "c"</script>`

func sample(t *testing.T) *result.File {
	cases, err := plan.Match([]string{plan.Peak5, plan.Memory16})
	require.NoError(t, err)
	series := func(engine plan.Engine, throughput float64) result.Series {
		return result.Series{Engine: engine, Runs: []result.Run{{
			Variant: "base", Status: result.OK, Metrics: map[plan.Metric]float64{plan.Throughput: throughput, plan.PeakMemory: throughput / 10},
			Memory: []result.MemorySample{{Seconds: 1, MB: 50}, {Seconds: 2, MB: 60}},
		}}}
	}
	failed := result.Series{Engine: plan.Compatible, Runs: []result.Run{{Variant: "base", Status: result.Failed, Problem: hostile}}}
	cases[1].Family = hostile
	return &result.File{Machine: result.Machine{CPU: hostile}, Cases: []result.Case{
		{Case: cases[0], Series: []result.Series{series(plan.Pipelined, 5000), series(plan.Compatible, 1000), series(plan.CometBFT, 2000)}},
		{Case: cases[1], Series: []result.Series{series(plan.Pipelined, 10), failed}},
	}}
}

func TestNumbers(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 0.12345: "0.123", 1.2: "1.2", 45.67: "45.7", 999.7: "1,000", 1234567: "1,234,567"} {
		require.Equal(t, want, number(value))
	}
	require.Equal(t, "23.8 MB", figure(plan.BytesPerBlock, 23.8e6))
	require.Equal(t, "0.9×", ratio(result.Target{Basis: result.OverCometBFT, Relation: result.AtMost}, 0.9))
}

func TestPlotsAreWellFormedAndToScale(t *testing.T) {
	drawn := plots(sample(t), true)
	require.Len(t, drawn, 3)
	for _, p := range drawn {
		var svg struct {
			Title string `xml:"title"`
		}
		require.NoError(t, xml.Unmarshal([]byte(p.svg), &svg))
		require.Equal(t, p.title, svg.Title)
	}
	require.Contains(t, drawn[0].svg, `width="390.0" height="15.0" fill="`+colours[plan.Pipelined])
	require.Contains(t, drawn[0].svg, `width="156.0" height="15.0" fill="`+colours[plan.CometBFT])
	require.Contains(t, drawn[1].svg, "compatible: no figure (failed)")
}

func TestPageEscapesAndShowsLosses(t *testing.T) {
	page, err := HTML(sample(t))
	require.NoError(t, err)
	require.NotContains(t, string(page), "<script")
	require.Contains(t, string(page), "&lt;script&gt;")
	require.Contains(t, string(page), `<td class="missed">missed: only 1 of 3 runs</td>`)
	require.Contains(t, string(page), "loses to CometBFT: throughput 1,000 tx/s against 2,000 tx/s<")
	require.Contains(t, string(page), "loses to CometBFT: memory 500 MB against 200 MB<")
}

func TestWriteDocsReplacesOnlyItsOwn(t *testing.T) {
	dir := t.TempDir()
	path, stale, foreign := filepath.Join(dir, "page.md"), filepath.Join(dir, "img", "bench-old.svg"), filepath.Join(dir, "img", "logo.svg")
	require.NoError(t, os.Mkdir(filepath.Dir(stale), 0o755))
	for _, file := range []string{path, stale, foreign} {
		require.NoError(t, os.WriteFile(file, []byte("before\n"+beginMarker+"\noutdated\n"+endMarker+"\nafter\n"), 0o644))
	}
	write := func() string {
		require.NoError(t, WriteDocs(sample(t), path))
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		return string(text)
	}
	text := write()
	require.Equal(t, text, write())
	require.True(t, strings.HasPrefix(text, "before\n"+beginMarker) && strings.HasSuffix(text, endMarker+"\nafter\n"))
	require.NotContains(t, text, "outdated")
	require.Contains(t, text, "| Peak throughput, n=5 | pipelined | 5,000 tx/s | CometBFT 2,000 tx/s | 2.5× | ≥ 3× | missed: only 1 of 3 runs |")
	require.Contains(t, text, `&lt;script>a\|b`)
	require.FileExists(t, filepath.Join(dir, "img", "bench-peak-throughput-throughput.svg"))
	require.FileExists(t, foreign)
	require.NoFileExists(t, stale)

	for want, spoil := range map[string]func(*result.Series){
		"different builds, linsbft v1 and linsbft v2": func(s *result.Series) { s.Build = "linsbft v2" },
		"was cut off":      func(s *result.Series) { s.Searching = true },
		"ran on thin-mesh": func(s *result.Series) { s.Runs[0].Variant = "thin-mesh" },
	} {
		f := sample(t)
		f.Cases[0].Series[0].Build = "linsbft v1"
		spoil(&f.Cases[1].Series[0])
		require.ErrorContains(t, WriteDocs(f, path), want)
		kept, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, text, string(kept))
		require.Contains(t, provenance(f), "Not fit to publish")
	}

	require.NoError(t, os.WriteFile(path, []byte("no markers"), 0o644))
	require.ErrorContains(t, WriteDocs(sample(t), path), "lacks the lines")
}
