package lab

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"strings"
	"time"
)

const dialTimeout = 5 * time.Second

// The main thread outlives its goroutine, so no Host may get it.
func init() { runtime.LockOSThread() }

// Host is a place to run processes. It is one thread of this process, which may
// have a network namespace of its own. That namespace has no name, so the kernel
// removes it with the thread and its children, even if this process is killed.
type Host struct {
	// IP is the address at which other hosts reach this one.
	IP       string
	threadID int
	jobs     chan func()
}

func newHost(ip string, isolated bool) (*Host, error) {
	h := &Host{IP: ip, jobs: make(chan func())}
	go func() {
		runtime.LockOSThread() // never unlocked, so that the thread ends here
		for job := range h.jobs {
			job()
		}
	}()
	if !isolated {
		return h, nil
	}
	err := h.do(func() (err error) {
		h.threadID, err = unshareNetwork()
		return err
	})
	if err != nil {
		h.close()
		return nil, fmt.Errorf("making a network namespace: %w", err)
	}
	return h, nil
}

func (h *Host) do(job func() error) error {
	done := make(chan error)
	h.jobs <- func() { done <- job() }
	return <-done
}

func (h *Host) close() { close(h.jobs) }

// Start starts a process on the host. On Linux it dies with the host.
func (h *Host) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = childAttributes()
	return h.do(cmd.Start)
}

// Dial connects from the host to a literal address.
func (h *Host) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = h.do(func() error {
		conn, err = (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// batch runs commands of ip or tc.
func (h *Host) batch(program string, commands ...string) error {
	var output bytes.Buffer
	cmd := exec.Command(program, "-batch", "-")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(strings.Join(commands, "\n")+"\n"), &output, &output
	err := h.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w %s", program, err, strings.Join(strings.Fields(output.String()), " "))
	}
	return nil
}
