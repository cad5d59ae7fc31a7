package devnet

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
)

const eraseLine = "\r\x1b[K"

// screen prints messages above a status line. A terminal has the line redrawn
// in place, and any other output gets a new line for each change.
type screen struct {
	out io.Writer
	// terminal is nil unless out is one.
	terminal *os.File
	status   string
}

func newScreen(out io.Writer) *screen {
	s := &screen{out: out}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		s.terminal = file
	}
	return s
}

func (s *screen) say(message string) {
	if s.terminal != nil {
		fmt.Fprint(s.out, eraseLine)
	}
	fmt.Fprintln(s.out, message)
}

func (s *screen) show(status string) {
	if s.terminal == nil {
		if status != s.status {
			fmt.Fprintln(s.out, status)
		}
		s.status = status
		return
	}
	// A line that wraps could not be erased.
	if width, _, err := term.GetSize(int(s.terminal.Fd())); err == nil && width > 0 {
		status = status[:min(len(status), width-1)]
	}
	fmt.Fprint(s.out, eraseLine, status)
}
