package testnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const logTailLines = 40

// Process is one run of a program. It is killed when the test ends. If it ended
// earlier and the test neither caused nor awaited that, the test fails.
type Process struct {
	tb      testing.TB
	cmd     *exec.Cmd
	logPath string
	ended   chan struct{}
	// accounted is set once the test means the process to end.
	accounted atomic.Bool
	// replaced is set when a later run has taken over.
	replaced bool
}

// StartProcess runs a command, and writes its output to a new file at logPath.
func StartProcess(tb testing.TB, logPath string, command ...string) *Process {
	tb.Helper()
	logFile, err := os.OpenFile(logPath, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	require.NoError(tb, err)
	defer logFile.Close()
	p := &Process{tb: tb, cmd: newCommand(context.Background(), command), logPath: logPath, ended: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = logFile, logFile

	started := make(chan error)
	go func() {
		defer close(p.ended)
		// The kernel ties the child's life to this thread's, so the thread must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			// The outcome is read from ProcessState.
			_ = p.cmd.Wait()
		}
	}()
	require.NoError(tb, <-started)
	tb.Cleanup(p.cleanUp)
	return p
}

// Run runs a command to its end and returns its standard output. The command must succeed.
func Run(tb testing.TB, command ...string) string {
	tb.Helper()
	out, err := TryRun(tb, command...)
	require.NoError(tb, err)
	return out
}

// TryRun is Run for a command that may fail. The error holds all that it printed.
func TryRun(tb testing.TB, command ...string) (string, error) {
	ctx, cancel := context.WithTimeout(tb.Context(), Patience)
	defer cancel()
	cmd := newCommand(ctx, command)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.WaitDelay = time.Second
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w\n%s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.String(), nil
}

func newCommand(ctx context.Context, command []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.SysProcAttr = childAttributes()
	// With these, an engine would use the developer's own home or ports.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "CMT") || strings.HasPrefix(entry, "TMHOME=")
	})
	return cmd
}

// PID returns the process id.
func (p *Process) PID() int {
	return p.cmd.Process.Pid
}

// Running reports whether the process has started and not ended. A nil process has not started.
func (p *Process) Running() bool {
	if p == nil {
		return false
	}
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Signal sends a signal, such as SIGSTOP or SIGCONT, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	p.tb.Helper()
	if err := p.cmd.Process.Signal(signal); !errors.Is(err, os.ErrProcessDone) {
		require.NoError(p.tb, err)
	}
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.tb.Helper()
	return p.end(syscall.SIGTERM)
}

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.tb.Helper()
	p.end(syscall.SIGKILL)
}

func (p *Process) end(signal syscall.Signal) int {
	p.tb.Helper()
	// A process that crashed earlier stays unaccounted for.
	if p.Running() {
		p.accounted.Store(true)
		p.Signal(signal)
	}
	return p.awaitEnd()
}

// MayExit lets the process end at any time without failing the test.
func (p *Process) MayExit() {
	p.accounted.Store(true)
}

// Wait waits for the process to end, and returns its exit code, or -1 if a signal ended it.
func (p *Process) Wait() int {
	p.tb.Helper()
	p.MayExit()
	return p.awaitEnd()
}

func (p *Process) awaitEnd() int {
	p.tb.Helper()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.tb.Fatalf("%s did not end within %s", p.cmd, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Log returns what the process has printed so far.
func (p *Process) Log() string {
	p.tb.Helper()
	data, err := os.ReadFile(p.logPath)
	require.NoError(p.tb, err)
	return string(data)
}

// WaitLog waits until the process has printed text.
func (p *Process) WaitLog(text string) {
	p.tb.Helper()
	Eventually(p.tb, fmt.Sprintf("%q in %s", text, p.logPath), func(context.Context) error {
		running := p.Running()
		if strings.Contains(p.Log(), text) {
			return nil
		}
		if !running {
			p.tb.Fatalf("%s ended (%s) without printing %q", p.cmd, p.cmd.ProcessState, text)
		}
		return errors.New("not printed yet")
	})
}

func (p *Process) cleanUp() {
	p.Kill()
	if !p.accounted.Load() {
		p.tb.Errorf("%s ended by itself: %s", p.cmd, p.cmd.ProcessState)
	}
	if p.tb.Failed() && !p.replaced {
		lines := strings.Split(strings.TrimSpace(p.Log()), "\n")
		tail := strings.Join(lines[max(len(lines)-logTailLines, 0):], "\n")
		p.tb.Logf("the end of %s (%s):\n%s", p.logPath, p.cmd.ProcessState, tail)
	}
}

// retire keeps the log of a run that ended as planned out of a failure's report.
func (p *Process) retire() {
	if p != nil {
		p.replaced = p.accounted.Load()
	}
}
