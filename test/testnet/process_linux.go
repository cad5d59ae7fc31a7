package testnet

import "syscall"

// childAttributes makes the kernel kill a child when the test process dies
// without cleaning up, as it does on a time-out or a panic.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
