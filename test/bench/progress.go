package main

import (
	"fmt"
	"os"
	"time"
)

// logInterval spaces status lines where they cannot overwrite each other.
const logInterval = 10 * time.Second

type progress struct {
	out            *os.File
	terminal       bool
	began, printed time.Time
}

func newProgress(out *os.File) *progress {
	info, err := out.Stat()
	now := time.Now()
	return &progress{out: out, terminal: err == nil && info.Mode()&os.ModeCharDevice != 0, began: now, printed: now}
}

// status shows a line that the next one may replace.
func (p *progress) status(text string) {
	if p.terminal {
		// Wrapping is off while it prints, since only the last row could be erased.
		fmt.Fprint(p.out, "\r\033[K\033[?7l", p.stamp(), text, "\033[?7h")
	} else if time.Since(p.printed) >= logInterval {
		p.line(text)
	}
}

// line shows a line that stays.
func (p *progress) line(text string) {
	if p.terminal {
		fmt.Fprint(p.out, "\r\033[K")
	}
	p.printed = time.Now()
	fmt.Fprintln(p.out, p.stamp()+text)
}

func (p *progress) stamp() string {
	seconds := int(time.Since(p.began).Seconds())
	return fmt.Sprintf("%d:%02d ", seconds/60, seconds%60)
}
