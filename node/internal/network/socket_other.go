//go:build !linux

package network

// tune does nothing here: the options that it would set are Linux's.
func (*socket) tune() error { return nil }

// state is unknown here, so only a stated rate paces the uplink.
func (*socket) state() (socketState, bool) { return socketState{}, false }
