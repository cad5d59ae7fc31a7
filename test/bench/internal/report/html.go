package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/result"
)

// shortCell is the length up to which a cell stays on one line.
const shortCell = 14

//go:embed page.html
var pageSource string

var page = template.Must(template.New("page").Funcs(template.FuncMap{"tone": tone}).Parse(pageSource))

// tone returns a cell's CSS class.
func tone(cell string) string {
	switch word, _, _ := strings.Cut(cell, ":"); {
	case word == string(result.Met), word == string(result.Missed):
		return word
	case len(cell) <= shortCell:
		return "short"
	default:
		return ""
	}
}

// HTML returns a page that needs no other file.
func HTML(f *result.File) ([]byte, error) {
	data := struct {
		Provenance string
		Targets    table
		Plots      []template.HTML
		Details    []table
	}{Provenance: provenance(f), Targets: targetTable(f.Verdicts()), Details: details(f)}
	for _, p := range plots(f, true) {
		data.Plots = append(data.Plots, template.HTML(p.svg)) // canvas has escaped its texts
	}
	var out bytes.Buffer
	err := page.Execute(&out, data)
	return out.Bytes(), err
}
