package lab

import (
	"bytes"
	"io"
	"time"
)

const (
	maxFrameBytes   = 1 << 16
	maxFramesInWire = 1 << 14
)

type frame struct {
	data []byte
	due  time.Time
}

// carry copies frames, each one delay later than it came, until from is closed.
func carry(to io.Writer, from io.Reader, delay time.Duration) {
	wire := make(chan frame, maxFramesInWire)
	defer close(wire)
	go func() {
		for f := range wire {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.data) // a device that is down loses the frame, as a real one would
		}
	}()
	buffer := make([]byte, maxFrameBytes)
	for {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		wire <- frame{bytes.Clone(buffer[:size]), time.Now().Add(delay)}
	}
}
