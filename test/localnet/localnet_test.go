//go:build e2e && linux

// Package localnet runs the image that `make image DOCKER=podman` built, the way
// that the Compose file would: its files, user, environment, commands, addresses
// and health checks. Network namespaces and chroot stand in for containers.
package localnet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/linsbft/linsbft/test/testnet"
)

type service struct {
	Command     []string
	Volumes     []string
	Healthcheck struct{ Test []string }
	Networks    map[string]struct {
		Address string `yaml:"ipv4_address"`
	}
}

type image struct {
	User            string
	Env, Entrypoint []string
}

type host struct {
	t       *testing.T
	dir     string
	image   image
	archive string
}

func (h *host) ip(namespace string, args ...string) {
	testnet.Run(h.t, append([]string{"ip", "-n", namespace}, args...)...)
}

func (h *host) namespace(name string) string {
	name = fmt.Sprintf("localnet%d-%s", os.Getpid(), name)
	testnet.Run(h.t, "ip", "netns", "add", name)
	h.t.Cleanup(func() { h.unlink("ip", "netns", "delete", name) })
	h.ip(name, "link", "set", "lo", "up")
	return name
}

func (h *host) unlink(command ...string) {
	require.NoError(h.t, exec.Command(command[0], command[1:]...).Run())
}

// container unpacks the image, mounts the service's volumes, and returns what to put before a command.
func (h *host) container(name string, s service) (namespace string, prefix []string) {
	root := filepath.Join(h.dir, name)
	require.NoError(h.t, os.Mkdir(root, 0o755))
	testnet.Run(h.t, "tar", "-xpf", h.archive, "--numeric-owner", "-C", root)
	for _, mount := range s.Volumes {
		volume, target, _ := strings.Cut(mount, ":")
		volume, target = filepath.Join(h.dir, "volume-"+volume), filepath.Join(root, target)
		if _, err := os.Stat(volume); err != nil {
			testnet.Run(h.t, "cp", "-a", target, volume)
		}
		testnet.Run(h.t, "mount", "--bind", volume, target)
		h.t.Cleanup(func() { h.unlink("umount", target) })
	}
	namespace = h.namespace(name)
	chroot, err := exec.LookPath("chroot")
	require.NoError(h.t, err)
	return namespace, slices.Concat([]string{"ip", "netns", "exec", namespace, "env", "-i"}, h.image.Env,
		[]string{chroot, "--userspec=" + h.image.User, root})
}

func TestComposeFile(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(testnet.Root(t), "docker", "compose.yaml"))
	require.NoError(t, err)
	var compose struct{ Services map[string]service }
	require.NoError(t, yaml.Unmarshal(text, &compose))

	h := &host{t: t, dir: t.TempDir()}
	h.archive = filepath.Join(h.dir, "image.tar")
	require.NoError(t, json.Unmarshal([]byte(testnet.Run(t, "podman", "image", "inspect", "--format", "{{json .Config}}", "linsbft")), &h.image))
	require.NotContains(t, []string{"", "0", "0:0", "root"}, h.image.User)
	id := strings.TrimSpace(testnet.Run(t, "podman", "create", "--pull=never", "--network=none", "linsbft"))
	testnet.Run(t, "podman", "export", "-o", h.archive, id)
	testnet.Run(t, "podman", "rm", id)

	_, prefix := h.container("init", compose.Services["init"])
	setUp := slices.Concat(prefix, h.image.Entrypoint, compose.Services["init"].Command)
	require.Contains(t, testnet.Run(t, setUp...), "initialized 5")
	require.Contains(t, testnet.Run(t, setUp...), "Kept the 5")
	delete(compose.Services, "init")

	hub := h.namespace("hub")
	h.ip(hub, "link", "add", "hub", "up", "type", "bridge")
	h.ip(hub, "address", "add", "192.168.77.1/24", "dev", "hub")
	var starts, checks [][]string
	for name, s := range compose.Services {
		namespace, prefix := h.container(name, s)
		h.ip(hub, "link", "add", name, "up", "master", "hub", "type", "veth", "peer", "eth0", "netns", namespace)
		h.ip(namespace, "address", "add", s.Networks["validators"].Address+"/24", "dev", "eth0")
		h.ip(namespace, "link", "set", "eth0", "up")
		starts = append(starts, slices.Concat(prefix, h.image.Entrypoint, s.Command))
		checks = append(checks, slices.Concat(prefix, s.Healthcheck.Test[1:]))
	}
	_, err = testnet.TryRun(t, checks[0]...)
	require.Error(t, err, "a node that is not running is not healthy")

	for range 2 { // the second time from what the volumes hold
		var processes []*testnet.Process
		for i, command := range starts {
			processes = append(processes, testnet.StartProcess(t, filepath.Join(t.TempDir(), fmt.Sprint(i)), command...))
		}
		for i, check := range checks {
			processes[i].WaitLog("Committed block")
			testnet.Eventually(t, "health", func(context.Context) error {
				_, err := testnet.TryRun(t, check...)
				return err
			})
		}
		testnet.Eventually(t, "an Ethereum block", func(context.Context) error {
			answer := testnet.Run(t, "ip", "netns", "exec", hub, "curl", "-sS", "--noproxy", "*", "-m", "10", "http://192.168.77.12:8545",
				"-H", "Content-Type: application/json", "-d", `{"jsonrpc":"2.0","id":1,"method":"eth_blockNumber"}`)
			if !regexp.MustCompile(`"result":"0x[1-9a-f]`).MatchString(answer) {
				return errors.New(answer)
			}
			return nil
		})
		for _, process := range processes {
			require.Equal(t, 0, process.Stop())
		}
	}
}
