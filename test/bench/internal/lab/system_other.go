//go:build !linux

package lab

import (
	"errors"
	"os"
	"syscall"
)

var errNotLinux = errors.New("this system is not Linux")

func unshareNetwork() (threadID int, err error) { return 0, errNotLinux }

func childAttributes() *syscall.SysProcAttr { return nil }

func openTap(string) (*os.File, error) { return nil, errNotLinux }

// InMemory reports whether dir is on tmpfs, which only Linux can tell.
func InMemory(string) bool { return false }
