//go:build e2e

package release

import (
	"encoding/json"
	"errors"
	"html"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/rpc"
	"github.com/pelletier/go-toml/v2"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

func TestReleasedCommandsAndRoutesRemain(t *testing.T) {
	var released, methods []string
	for _, file := range recorded(t, "surface.txt") {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		released = append(released, strings.Split(strings.TrimSpace(string(text)), "\n")...)
	}
	for _, line := range released {
		if method, found := strings.CutPrefix(line, "ethereum "); found {
			methods = append(methods, method)
		}
	}
	// Whatever looks for each kind must be able to miss one.
	planted := []string{
		"command linsbft absent", "flag linsbft start --absent", "flag linsbft start --halt-height string", "config p2p.absent",
		"genesis linsbft.absent", "route /absent", "route /block absent", "result /epoch absent", "ethereum eth_absent", "ethereum eth_subscribe absent",
	}
	offered := surfaceOf(t, current(t), append(methods, "eth_absent", "eth_subscribe absent"))
	gone := slices.DeleteFunc(append(released, planted...), func(line string) bool { return slices.Contains(offered, line) })
	require.Equal(t, planted, gone, "what a release offered is gone")
}

// surfaceOf lists what the programs offer to users. Ethereum's server lists no methods, so it is asked for each candidate.
func surfaceOf(t *testing.T, p programs, methods []string) []string {
	lines := slices.Concat(commandsOf(t, p.linsbft), commandsOf(t, p.evmapp))

	homes := layOut(t, p, "--v=1", "--mode=pipelined", "--app=evm")
	lines = append(lines, keysOf("config ", readFile(t, filepath.Join(homes[0], "config", "config.toml"), toml.Unmarshal))...)
	genesis := readFile(t, filepath.Join(homes[0], "config", "genesis.json"), json.Unmarshal)
	delete(genesis["app_state"].(object), "alloc") // its keys are accounts
	lines = append(lines, keysOf("genesis ", genesis)...)

	n := startNodes(t, p.linsbft, homes, true, "--rpc.unsafe", "--evm.tracing")[0]
	n.await("/block?height=8") // by then the first has its confirmation
	for _, route := range []string{"/epoch", "/finality_proof?height=1", "/consensus_state", "/status"} {
		name, _, _ := strings.Cut(route, "?")
		lines = append(lines, keysOf("result "+name+" ", n.ask(route))...)
	}
	lines = slices.Concat(lines, routesOf(n), served(n, methods))
	slices.Sort(lines)
	return slices.Compact(lines)
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  (\S+)`)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--\S+)( \w+)?`)
)

// commandsOf reads a command's help, and that of all below it.
func commandsOf(t *testing.T, program string, words ...string) []string {
	help := testnet.Run(t, slices.Concat([]string{program}, words, []string{"--help"})...)
	section := func(title string) string {
		_, rest, _ := strings.Cut(help, "\n"+title+":\n")
		text, _, _ := strings.Cut(rest, "\n\n")
		return text
	}
	name := strings.Join(append([]string{filepath.Base(program)}, words...), " ")
	lines := []string{"command " + name}
	for alias := range strings.FieldsSeq(strings.ReplaceAll(section("Aliases"), ",", " ")) {
		lines = append(lines, "command "+name[:strings.LastIndex(name, " ")+1]+alias)
	}
	for _, flag := range helpFlag.FindAllStringSubmatch(section("Flags")+"\n"+section("Global Flags"), -1) {
		if flag[2] == "--help" {
			continue
		}
		lines = append(lines, "flag "+name+" "+flag[2]+flag[3])
		if flag[3] == " strings" || flag[3] == " stringArray" { // a list still takes one value
			lines = append(lines, "flag "+name+" "+flag[2]+" string")
		}
		if flag[1] != "" {
			lines = append(lines, "flag "+name+" "+flag[1]+flag[3])
		}
	}
	for _, command := range helpCommand.FindAllStringSubmatch(section("Available Commands"), -1) {
		lines = append(lines, commandsOf(t, program, append(slices.Clone(words), command[1])...)...)
	}
	return lines
}

func readFile(t *testing.T, path string, decode func([]byte, any) error) (content object) {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, decode(text, &content))
	return content
}

// keysOf lists dotted keys. The entries of a list share its key.
func keysOf(prefix string, value any) (lines []string) {
	switch value := value.(type) {
	case object:
		for _, key := range slices.Sorted(maps.Keys(value)) {
			lines = append(append(lines, prefix+key), keysOf(prefix+key+".", value[key])...)
		}
	case []any:
		for _, entry := range value {
			lines = append(lines, keysOf(prefix, entry)...)
		}
	}
	return lines
}

var routeLink = regexp.MustCompile(`href="//[^/]+(/\w+)\??([^"]*)"`)

// routesOf reads the engine's index page. Callers may pass parameters by position, so that is listed too.
func routesOf(n *node) (lines []string) {
	page, err := n.fetch(n.t.Context(), http.MethodGet, "http://"+n.rpc, "")
	require.NoError(n.t, err)
	for _, link := range routeLink.FindAllStringSubmatch(html.UnescapeString(string(page)), -1) {
		lines = append(lines, "route "+link[1])
		if link[2] != "" {
			lines = append(lines, "route "+link[1]+" "+strings.NewReplacer("=_&", " ", "=_", "").Replace(link[2]))
		}
	}
	return lines
}

var serviceMethod = regexp.MustCompile(`API\)?\.([A-Z]\w*)\x00`)

// methodsIn lists what a program might serve, from the names of its functions.
func methodsIn(t *testing.T, program string) (methods []string) {
	image, err := os.ReadFile(program)
	require.NoError(t, err)
	for _, match := range serviceMethod.FindAllSubmatch(image, -1) {
		name := strings.ToLower(string(match[1][:1])) + string(match[1][1:])
		for _, prefix := range []string{"eth_", "net_", "web3_", "txpool_", "debug_", "eth_subscribe "} {
			methods = append(methods, prefix+name)
		}
	}
	slices.Sort(methods)
	return slices.Compact(methods)
}

// served gives each method too many parameters, so that none runs.
func served(n *node, methods []string) (lines []string) {
	const invalidParams = -32602
	client, err := rpc.DialContext(n.t.Context(), "ws://"+n.eth)
	require.NoError(n.t, err)
	defer client.Close()
	for _, line := range methods {
		method, subscription, _ := strings.Cut(line, " ")
		params := make([]any, 16)
		if subscription != "" {
			params[0] = subscription
		}
		refusal, refused := errors.AsType[rpc.Error](client.CallContext(n.t.Context(), nil, method, params...))
		require.True(n.t, refused, line)
		if refusal.ErrorCode() == invalidParams {
			lines = append(lines, "ethereum "+line)
		}
	}
	return lines
}
