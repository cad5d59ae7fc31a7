package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/result"
)

// The layout, in pixels.
const (
	plotWidth, plotTop    = 620, 62
	plotLeft, plotRight   = 110, 500
	barHeight, groupGap   = 17, 12
	lineHeight, gridLines = 200, 4
)

// These stay apart under colour blindness.
var colours = map[plan.Engine]string{plan.Pipelined: "#0072b2", plan.Compatible: "#56b4e9", plan.CometBFT: "#e69f00"}

type plot struct {
	// name suits a file.
	name, title, svg string
}

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y float64, anchor, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
}

func (c *canvas) box(x, y, width, height float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, colour)
}

// finish adds the title and the legend.
func (c *canvas) finish(name, title string, height float64) plot {
	for i, engine := range plan.Engines() {
		x := float64(plotLeft + 110*i)
		c.box(x, 35, 11, 11, colours[engine])
		c.text(x+16, 45, "start", string(engine))
	}
	svg := fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%.0[2]f" viewBox="0 0 %[1]d %.0[2]f" `+
		`role="img" font-family="sans-serif" font-size="12" fill="#222">`+"\n<title>%[3]s</title>\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n"+
		`<text x="10" y="21" font-size="13" font-weight="bold">%[3]s</text>`+"\n%[4]s</svg>\n",
		plotWidth, height, html.EscapeString(title), c.String())
	return plot{name: "bench-" + slug(name), title: title, svg: svg}
}

func slug(text string) string {
	return strings.Join(strings.FieldsFunc(strings.ToLower(text), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	}), "-")
}

// plots draws each family's goal, and memory over the long run. With more, it adds latency and bytes.
func plots(f *result.File, more bool) []plot {
	var families []string
	members := map[string][]result.Case{}
	for _, c := range ordered(f) {
		if len(c.Series) > 0 {
			if members[c.Family] == nil {
				families = append(families, c.Family)
			}
			members[c.Family] = append(members[c.Family], c)
		}
	}
	var all []plot
	for _, family := range families {
		metrics := []plan.Metric{members[family][0].Goal}
		if more && metrics[0] == plan.Throughput {
			metrics = append(metrics, plan.LatencyMedian, plan.Amplification)
		}
		for _, metric := range metrics {
			if p, ok := bars(family, metric, members[family]); ok {
				all = append(all, p)
			}
		}
	}
	if p, ok := memoryLines(f.Case(plan.Memory16)); ok {
		all = append(all, p)
	}
	return all
}

// bars draws medians, each with a line from its lowest run to its highest.
func bars(family string, metric plan.Metric, cases []result.Case) (plot, bool) {
	var top float64
	for _, c := range cases {
		for _, s := range c.Series {
			top = slices.Max(append(s.Values(metric), top))
		}
	}
	if top == 0 {
		return plot{}, false
	}
	var out canvas
	scale, y := (plotRight-plotLeft)/top, float64(plotTop)
	for _, c := range cases {
		out.text(plotLeft-8, y+12, "end", c.Name)
		for _, engine := range plan.Engines() {
			s := c.Of(engine)
			if len(s.Runs) == 0 {
				continue
			}
			label, end := string(engine)+": no figure", 0.0
			if values := s.Values(metric); len(values) > 0 {
				median, low := result.Median(values), slices.Min(values)*scale
				label, end = figure(metric, median), slices.Max(values)*scale
				out.box(plotLeft, y, max(median*scale, 1), barHeight-2, colours[engine])
				out.box(plotLeft+low, y+7, end-low, 1, "#222")
			}
			if troubled := s.Troubled(); len(troubled) > 0 {
				label += " (" + string(troubled[0].Status) + ")"
			}
			out.text(plotLeft+end+6, y+12, "start", label)
			y += barHeight
		}
		y += groupGap
	}
	direction := "lower"
	if metric.Better(1, 0) {
		direction = "higher"
	}
	title := fmt.Sprintf("%s: %s (%s is better)", family, strings.ToLower(titleOf(metric)), direction)
	return out.finish(family+" "+titleOf(metric), title, y), true
}

func memoryLines(c result.Case) (plot, bool) {
	var seconds, mb float64
	for _, s := range c.Series {
		for _, run := range s.Runs {
			for _, sample := range run.Memory {
				seconds, mb = max(seconds, sample.Seconds), max(mb, sample.MB)
			}
		}
	}
	if seconds == 0 || mb == 0 {
		return plot{}, false
	}
	const width, bottom, stepMB = plotWidth - plotLeft - 40, plotTop + lineHeight, 25 * gridLines
	mb = math.Ceil(mb/stepMB) * stepMB
	var out canvas
	for i := range gridLines + 1 {
		part := float64(i) / gridLines
		out.box(plotLeft, bottom-part*lineHeight, width, 1, "#ddd")
		out.text(plotLeft-8, bottom-part*lineHeight+4, "end", figure(plan.PeakMemory, part*mb))
		out.text(plotLeft+part*width, bottom+18, "middle", number(part*seconds)+" s")
	}
	for _, s := range c.Series {
		for _, run := range s.Runs {
			fmt.Fprintf(&out, `<polyline fill="none" stroke="%s" stroke-width="2" points="`, colours[s.Engine])
			for _, sample := range run.Memory {
				fmt.Fprintf(&out, "%.1f,%.1f ", plotLeft+sample.Seconds/seconds*width, bottom-sample.MB/mb*lineHeight)
			}
			out.WriteString("\"/>\n")
		}
	}
	return out.finish("memory", "Resident memory of the largest validator, under load", bottom+30), true
}
