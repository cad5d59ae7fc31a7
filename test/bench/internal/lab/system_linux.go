package lab

import (
	"fmt"
	"os"
	"syscall"
	"unsafe"
)

func unshareNetwork() (threadID int, err error) {
	return syscall.Gettid(), syscall.Unshare(syscall.CLONE_NEWNET)
}

// childAttributes ties a child to the thread that starts it, and keeps Ctrl-C from reaching it first.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}

// openTap makes a device in the calling thread's namespace whose frames pass through the file.
func openTap(name string) (*os.File, error) {
	fd, err := syscall.Open("/dev/net/tun", syscall.O_RDWR|syscall.O_CLOEXEC|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("opening /dev/net/tun: %w", err)
	}
	request := struct { // struct ifreq
		name  [syscall.IFNAMSIZ]byte
		flags uint16
		_     [22]byte
	}{flags: syscall.IFF_TAP | syscall.IFF_NO_PI}
	copy(request.name[:], name)
	if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, uintptr(fd), syscall.TUNSETIFF, uintptr(unsafe.Pointer(&request))); errno != 0 {
		_ = syscall.Close(fd)
		return nil, fmt.Errorf("making the tap device %s: %w", name, errno)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// InMemory reports whether dir is on tmpfs, where fsync costs nothing.
func InMemory(dir string) bool {
	const tmpfsMagic = 0x01021994
	var stat syscall.Statfs_t
	return syscall.Statfs(dir, &stat) == nil && stat.Type == tmpfsMagic
}
