//go:build !linux

package network

// tune does nothing here: the options that it would set are Linux's.
func (*socket) tune() error { return nil }

// unsent is unknown here, so the socket counts as drained.
func (*socket) unsent() int { return 0 }
