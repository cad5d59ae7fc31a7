//go:build !linux

package testnet

import "syscall"

// childAttributes has nothing to set: only Linux can tie a child's life to its
// parent's. Children stay in the test's process group, so Ctrl-C reaches them.
func childAttributes() *syscall.SysProcAttr {
	return nil
}
