//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// evmTutorialPrelude stops at the first failure. It also ends the script's own process
// group once standard input closes, which it does however the script or the test ends.
const evmTutorialPrelude = `set -e
exec 9<&0 </dev/null
(cat <&9; kill -- -$$) &
`

// evmFenced returns the contents of a page's code blocks in one language.
func evmFenced(page, language string) []string {
	var blocks []string
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// evmMovePorts is the only change to the page's commands. Their ports may be someone else's here.
func evmMovePorts(t *testing.T, script string) string {
	first := testnet.ReservePorts(t, 60)
	at := func(offset int) string { return fmt.Sprintf("127.0.0.1:%d", first+offset) }
	moved := map[string]string{
		"127.0.0.1:26656": at(0), "127.0.0.1:26657": at(1), "127.0.0.1:8545": at(2),
		"127.0.0.1:27656": at(50), "127.0.0.1:27657": at(51), "127.0.0.1:9545": at(52),
	}
	script = regexp.MustCompile(`127\.0\.0\.1:\d+`).ReplaceAllStringFunc(script, func(address string) string {
		require.Contains(t, moved, address)
		return moved[address]
	})
	return strings.ReplaceAll(script, "linsbft devnet ", fmt.Sprintf("linsbft devnet --base-port %d --evm.port %d ", first+1, first+2))
}

// The page's sh blocks run as one script, which must print its text blocks in order.
func TestEVMTutorial(t *testing.T) {
	t.Parallel() // it mostly waits for blocks
	root, dir := testnet.Root(t), t.TempDir()
	page, err := os.ReadFile(filepath.Join(root, "docs", "evm-tutorial.md"))
	require.NoError(t, err)
	commands, outputs := evmFenced(string(page), "sh"), evmFenced(string(page), "text")
	require.NotEmpty(t, outputs)
	log, err := os.Create(filepath.Join(dir, "output"))
	require.NoError(t, err)
	defer log.Close()

	ctx, cancel := context.WithTimeout(t.Context(), 4*testnet.Patience) // the build may start cold
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", evmTutorialPrelude+evmMovePorts(t, strings.Join(commands, "")))
	shell.Dir, shell.Stdout, shell.Stderr = root, log, log
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	shell.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "CMT") || strings.HasPrefix(entry, "TMHOME=")
	})
	shell.Env = append(shell.Env, "TMPDIR="+dir,
		"npm_config_prefer_offline=true", "npm_config_audit=false", "npm_config_update_notifier=false")
	_, err = shell.StdinPipe()
	require.NoError(t, err)
	failure := shell.Run()

	printed, err := os.ReadFile(log.Name())
	require.NoError(t, err)
	require.NoError(t, failure, "the commands printed:\n%s", printed)
	rest := string(printed)
	for _, output := range outputs {
		var found bool
		_, rest, found = strings.Cut(rest, output)
		require.True(t, found, "the page promises\n%sbut the commands printed:\n%s", output, printed)
	}
}
