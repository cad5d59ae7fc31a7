package devnet

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	cfg "github.com/cometbft/cometbft/config"
)

const (
	// SupervisedFlag is the flag of `start` with which a node calls StopWithSupervisor.
	SupervisedFlag = "supervised"

	// stopGrace is how long a node may take to stop before it is killed.
	stopGrace = 10 * time.Second

	logTailLines = 5
	logTailBytes = 4 << 10
)

// StopWithSupervisor runs in a devnet's node. Its standard input is a pipe from
// the devnet, which the kernel closes however the devnet ends, SIGKILL included.
// Then it calls stop, and ends the process if that takes too long.
func StopWithSupervisor(stdin io.Reader, stop func()) {
	// A broken pipe means the same as a closed one.
	_, _ = io.Copy(io.Discard, stdin)
	stop()
	time.Sleep(stopGrace)
	os.Exit(1)
}

// child is a node's process.
type child struct {
	conf    *cfg.Config
	flags   []string
	cmd     *exec.Cmd
	logPath string
	ended   chan struct{}
}

// startChild starts a node, and sends it to exits when its process ends.
func startChild(executable string, conf *cfg.Config, flags []string, exits chan<- *child) (*child, error) {
	c := &child{conf: conf, flags: flags, logPath: filepath.Join(conf.RootDir, "node.log"), ended: make(chan struct{})}
	logFile, err := os.OpenFile(c.logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer logFile.Close()

	c.cmd = exec.Command(executable, append([]string{"start", "--home", conf.RootDir, "--" + SupervisedFlag}, flags...)...)
	c.cmd.Stdout, c.cmd.Stderr = logFile, logFile
	// Variables meant for the user's own node would give all children one home or port.
	c.cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "CMT") || strings.HasPrefix(entry, "TMHOME=")
	})
	// In a group of its own the child misses the terminal's Ctrl-C, so its end is never taken for a crash.
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	// The command holds the pipe open until Wait returns.
	if _, err := c.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := c.cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", conf.Moniker, err)
	}
	go func() {
		// The outcome is read from ProcessState.
		_ = c.cmd.Wait()
		close(c.ended)
		exits <- c
	}()
	return c, nil
}

// stopAll returns once every child has ended.
func stopAll(children []*child) {
	signalAll := func(signal os.Signal) {
		for _, c := range children {
			// This fails only for a child that has already ended.
			_ = c.cmd.Process.Signal(signal)
		}
	}
	signalAll(syscall.SIGTERM)
	impatience := time.AfterFunc(stopGrace, func() { signalAll(syscall.SIGKILL) })
	defer impatience.Stop()
	for _, c := range children {
		<-c.ended
	}
}

// obituary tells how an ended child went, and how to bring it back.
func (c *child) obituary() string {
	tail, err := logTail(c.logPath)
	if err != nil {
		tail = []string{err.Error()}
	}
	restart := append([]string{c.cmd.Path, "start", "--home", c.conf.RootDir}, c.flags...)
	return fmt.Sprintf("%s stopped (%s). Any others go on. The end of %s:\n  | %s\nTo start it again: %s",
		c.conf.Moniker, c.cmd.ProcessState, c.logPath, strings.Join(tail, "\n  | "), shellLine(restart))
}

var plainWord = regexp.MustCompile(`^[\w./:=,@+-]+$`)

// shellLine quotes the words that a shell would split or expand.
func shellLine(words []string) string {
	quoted := slices.Clone(words)
	for i, word := range words {
		if !plainWord.MatchString(word) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}

func logTail(path string) ([]string, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	buffer := make([]byte, logTailBytes)
	n, err := file.ReadAt(buffer, max(info.Size()-logTailBytes, 0))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	lines := strings.Split(strings.TrimSpace(string(buffer[:n])), "\n")
	return lines[max(len(lines)-logTailLines, 0):], nil
}
