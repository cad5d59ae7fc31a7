package report

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/result"
)

const (
	beginMarker = "<!-- begin generated results -->"
	endMarker   = "<!-- end generated results -->"
	imageDir    = "img"
)

var markdownEscaper = strings.NewReplacer(
	`\`, `\\`, "|", `\|`, "<", "&lt;", "&", "&amp;", "*", `\*`, "`", "\\`", "[", `\[`, "]", `\]`, "\n", " ")

func (t table) markdown(out *strings.Builder) {
	row := func(cells []string) {
		for _, cell := range cells {
			out.WriteString("| " + markdownEscaper.Replace(cell) + " ")
		}
		out.WriteString("|\n")
	}
	fmt.Fprintf(out, "\n### %s\n\n", t.Title)
	row(t.Header)
	out.WriteString(strings.Repeat("| --- ", len(t.Header)) + "|\n")
	for _, cells := range t.Rows {
		row(cells)
	}
}

// CheckDocs returns why WriteDocs could not use the page, if it could not.
func CheckDocs(path string) error {
	_, _, err := aroundMarkers(path)
	return err
}

func aroundMarkers(path string) (before, after string, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", "", err
	}
	before, rest, _ := strings.Cut(string(text), beginMarker)
	_, after, found := strings.Cut(rest, endMarker)
	if !found {
		return "", "", fmt.Errorf("%s lacks the lines %s and %s", path, beginMarker, endMarker)
	}
	return before, after, nil
}

// WriteDocs replaces what lies between the markers of a Markdown page, and the plots in img beside it.
func WriteDocs(f *result.File, path string) error {
	before, after, err := aroundMarkers(path)
	if err != nil {
		return err
	}
	if err := f.Publishable(); err != nil {
		return fmt.Errorf("%s is left as it was: %w", path, err)
	}
	drawn := plots(f, false)
	if err := replaceImages(filepath.Join(filepath.Dir(path), imageDir), drawn); err != nil {
		return err
	}
	var out strings.Builder
	fmt.Fprintf(&out, "%s%s\n\n%s\n", before, beginMarker, markdownEscaper.Replace(provenance(f)))
	targetTable(f.Verdicts()).markdown(&out)
	out.WriteString("\n### Plots\n")
	for _, p := range drawn {
		fmt.Fprintf(&out, "\n![%s](%s/%s.svg)\n", markdownEscaper.Replace(p.title), imageDir, p.name)
	}
	for _, t := range details(f) {
		t.markdown(&out)
	}
	return os.WriteFile(path, []byte(out.String()+"\n"+endMarker+after), 0o644)
}

func replaceImages(dir string, drawn []plot) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if ours, _ := filepath.Match("bench-*.svg", entry.Name()); ours {
			if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	for _, p := range drawn {
		if err := os.WriteFile(filepath.Join(dir, p.name+".svg"), []byte(p.svg), 0o644); err != nil {
			return err
		}
	}
	return nil
}
