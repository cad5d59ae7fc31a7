package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
)

const logTailBytes = 400

type process struct {
	cmd    *exec.Cmd
	killed atomic.Bool
	ended  chan struct{}
}

// launch starts a program for a node. If it ends by itself, the run fails.
func (c *Cluster) launch(n *Node, logName, program string, args ...string) (*process, error) {
	path := filepath.Join(n.conf.RootDir, logName)
	log, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p := &process{cmd: exec.Command(program, append(args, "--home", n.conf.RootDir)...), ended: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.Env = log, log, environment(os.Environ(), c.spec.Overrides)
	if err := n.host.Start(p.cmd); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.ended)
		_ = p.cmd.Wait() // ProcessState tells the same
		if !p.killed.Load() {
			c.spec.Fail(fmt.Errorf("%s of %s ended with %v: %s", filepath.Base(program), n.name, p.cmd.ProcessState, lastWords(path)))
		}
	}()
	return p, nil
}

// environment drops the user's own node settings, and adds the overrides, which both engines read from there.
func environment(inherited, overrides []string) []string {
	env := slices.DeleteFunc(inherited, func(entry string) bool {
		return strings.HasPrefix(entry, "CMT") || strings.HasPrefix(entry, "TMHOME=")
	})
	for _, override := range overrides {
		key, value, _ := strings.Cut(override, "=")
		env = append(env, "CMT_"+strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(key))+"="+value)
	}
	return env
}

// lastWords returns the start of a log's panic, or else its end.
func lastWords(path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	text := string(data)
	start := strings.LastIndex(text, "panic: ")
	if start < 0 {
		start = max(0, len(text)-logTailBytes)
	}
	return strings.Join(strings.Fields(text[start:min(len(text), start+logTailBytes)]), " ")
}

func (p *process) running() bool { return p != nil && !p.killed.Load() }

// stop asks the process to end, so that it writes out what it holds, and waits for that.
func (p *process) stop(ctx context.Context) error {
	p.killed.Store(true)
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err == nil {
		select {
		case <-p.ended:
			return nil
		case <-ctx.Done():
		}
	}
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.ended
	return errors.New("it did not stop when asked")
}

// kill ends those of the processes that run, and waits for them.
func kill(processes ...*process) {
	processes = slices.DeleteFunc(processes, func(p *process) bool { return !p.running() })
	// All are marked first, because an engine exits when its application dies.
	for _, p := range processes {
		p.killed.Store(true)
	}
	for _, p := range processes {
		_ = p.cmd.Process.Kill() // it may have ended already
	}
	for _, p := range processes {
		<-p.ended
	}
}
