// Package socket looks after unix sockets.
package socket

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
)

// RemoveStale clears what a killed process left at a unix:// address, so that another can listen there.
func RemoveStale(address string) {
	path, ok := strings.CutPrefix(address, "unix://")
	if info, err := os.Lstat(path); !ok || err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if it stays, listening fails and says why
	} else if err == nil {
		_ = conn.Close()
	}
}
