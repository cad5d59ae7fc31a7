package testnet

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	rpcclient "github.com/cometbft/cometbft/rpc/jsonrpc/client"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

// The offsets of a node's ports in its block.
const (
	p2pPort = iota
	rpcPort
	appPort
	firstSparePort
)

// Node is a home, with the engine and the application that run on it.
type Node struct {
	Name string
	Home string
	// Engine runs at the next start. Change it to swap engines.
	Engine Engine

	tb        testing.TB
	app       App
	firstPort int
	runs      int
	// sdkLayout is set if the genesis file is in the Cosmos SDK's layout.
	sdkLayout bool
	// host is set for a node that does not run on loopback.
	host *Host

	engineProcess, appProcess *Process
	rpc                       *rpchttp.HTTP
	caller                    *rpcclient.Client
}

// Config returns the node's config.toml.
func (n *Node) Config() *cfg.Config {
	n.tb.Helper()
	conf, err := home.LoadConfig(n.Home)
	require.NoError(n.tb, err)
	return conf
}

// EditConfig changes the node's config.toml, for its next start.
func (n *Node) EditConfig(edit func(*cfg.Config)) {
	n.tb.Helper()
	conf := n.Config()
	edit(conf)
	require.NoError(n.tb, home.SaveConfig(conf))
	if n.rpc == nil || n.rpc.Remote() != conf.RPC.ListenAddress {
		var err error
		n.rpc, err = rpchttp.New(conf.RPC.ListenAddress, "/websocket")
		require.NoError(n.tb, err)
		n.caller, err = rpcclient.New(conf.RPC.ListenAddress)
		require.NoError(n.tb, err)
	}
}

// SetApp chooses the application for the node's next start.
func (n *Node) SetApp(app App) {
	n.tb.Helper()
	require.NotEqual(n.tb, app.BuiltIn == "", app.Command == nil, "an App has either BuiltIn or Command")
	n.app = app
	n.EditConfig(func(conf *cfg.Config) {
		conf.ProxyApp, conf.ABCI = app.BuiltIn, "socket"
		if app.Command != nil {
			conf.ProxyApp = n.AppAddress()
		}
		if app.Transport != "" {
			conf.ABCI = app.Transport
		}
	})
}

// AppAddress is where the node's application process must listen: tcp://host:port,
// or unix://path after MoveTo.
func (n *Node) AppAddress() string {
	if n.host != nil {
		return n.socketAddress("app")
	}
	return "tcp://" + loopback(n.firstPort+appPort)
}

// SpareAddress returns one of the node's seven unused host:port pairs, numbered
// from 0, for metrics or an application's own services.
func (n *Node) SpareAddress(i int) string {
	n.tb.Helper()
	require.True(n.tb, 0 <= i && firstSparePort+i < portsPerBlock, "there is no spare address %d", i)
	return loopback(n.firstPort + firstSparePort + i)
}

// PeerAddress returns the node's id@host:port.
func (n *Node) PeerAddress() string {
	n.tb.Helper()
	key, err := home.ReadKey(n.Config().NodeKeyFile())
	require.NoError(n.tb, err)
	return p2p.IDAddressString(p2p.PubKeyToID(key.PubKey()), n.p2pHostPort())
}

// PubKey returns the node's consensus key.
func (n *Node) PubKey() crypto.PubKey {
	n.tb.Helper()
	key, err := home.ReadKey(n.Config().PrivValidatorKeyFile())
	require.NoError(n.tb, err)
	return key.PubKey()
}

// UseKeyOf gives the node another's consensus key, so that the two can sign twice.
func (n *Node) UseKeyOf(other *Node) {
	n.tb.Helper()
	copyFile(n.tb, other.Config().PrivValidatorKeyFile(), n.Config().PrivValidatorKeyFile())
}

// RPC returns the node's client, which outlasts restarts. For subscriptions,
// make a client of your own from RPCURL.
func (n *Node) RPC() *rpchttp.HTTP {
	return n.rpc
}

// RPCURL returns the address of the node's RPC, as http://host:port.
func (n *Node) RPCURL() string {
	return strings.Replace(n.rpc.Remote(), "tcp://", "http://", 1)
}

// Call calls any RPC route, and decodes the answer into result with CometBFT's JSON.
func (n *Node) Call(ctx context.Context, route string, params map[string]any, result any) error {
	_, err := n.caller.Call(ctx, route, params, result)
	return err
}

// Process returns the engine's latest run, or nil before the first.
func (n *Node) Process() *Process {
	return n.engineProcess
}

// AppProcess returns the application's latest run, or nil if it has had none.
func (n *Node) AppProcess() *Process {
	return n.appProcess
}

// Running reports whether the engine is running.
func (n *Node) Running() bool {
	return n.engineProcess.Running()
}

// Start is Launch followed by a wait until the node answers on RPC.
func (n *Node) Start(flags ...string) {
	n.tb.Helper()
	n.Launch(flags...)
	n.Height()
}

// Launch starts the application, unless it is running, and then the engine with
// extra flags for `start`. It does not wait for the engine, which may be meant to fail.
func (n *Node) Launch(flags ...string) *Process {
	n.tb.Helper()
	require.False(n.tb, n.Running(), "%s is already running", n.Name)
	binary := n.Engine.Binary(n.tb)
	n.ensureApp()
	command := []string{binary, "start", "--home", n.Home}
	if n.app.Flags != nil {
		command = append(command, n.app.Flags(n)...)
	}
	if n.Engine.Stock() {
		command = n.adaptForCometBFT(command)
	}
	if n.host != nil {
		command = slices.Concat(n.host.Enter, command)
	}
	n.engineProcess.retire()
	n.engineProcess = StartProcess(n.tb, n.nextLog(filepath.Base(binary)), append(command, flags...)...)
	return n.engineProcess
}

// adaptForCometBFT gets round what CometBFT cannot read, without changing the
// home that LinSBFT sees.
func (n *Node) adaptForCometBFT(command []string) []string {
	n.tb.Helper()
	if n.app.Command != nil && n.app.Transport == "grpc" {
		// Its gRPC client never connects to an address that starts with tcp://.
		command = append(command, "--proxy_app", loopback(n.firstPort+appPort))
	}
	if !n.sdkLayout {
		return command
	}
	genesis, err := home.LoadGenesis(n.Config().GenesisFile())
	require.NoError(n.tb, err)
	converted := filepath.Join(n.Home, "config", "genesis.cometbft.json")
	require.NoError(n.tb, genesis.Doc.SaveAs(converted))
	return append([]string{"env", "CMT_GENESIS_FILE=" + converted}, command...)
}

func (n *Node) ensureApp() {
	n.tb.Helper()
	if n.app.Command != nil && !n.appProcess.Running() {
		n.StartApp()
	}
}

// StartApp starts the application's process and waits until it listens.
func (n *Node) StartApp() {
	n.tb.Helper()
	require.NotNil(n.tb, n.app.Command, "the application of %s is built in", n.Name)
	n.appProcess.retire()
	n.appProcess = StartProcess(n.tb, n.nextLog("app"), n.app.Command(n)...)
	Eventually(n.tb, "the application of "+n.Name, func(ctx context.Context) error {
		require.True(n.tb, n.appProcess.Running(), "the application of %s ended as it started", n.Name)
		protocol, address, _ := strings.Cut(n.AppAddress(), "://")
		conn, err := new(net.Dialer).DialContext(ctx, protocol, address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// Logs returns what every run of the node's engine and application has printed.
func (n *Node) Logs() string {
	n.tb.Helper()
	paths, err := filepath.Glob(filepath.Join(n.Home, "*.log"))
	require.NoError(n.tb, err)
	var all strings.Builder
	for _, path := range paths {
		data, err := os.ReadFile(path)
		require.NoError(n.tb, err)
		all.Write(data)
	}
	return all.String()
}

func (n *Node) nextLog(program string) string {
	n.runs++
	return filepath.Join(n.Home, fmt.Sprintf("%03d-%s.log", n.runs, program))
}

// Stop ends the engine and then the application with SIGTERM. LinSBFT must exit with 0.
func (n *Node) Stop() {
	n.tb.Helper()
	if n.Running() {
		// CometBFT answers on RPC before it handles signals, so its code varies.
		if code := n.engineProcess.Stop(); !n.Engine.Stock() {
			require.Zero(n.tb, code, "the exit code of %s after SIGTERM", n.Name)
		}
	}
	if n.appProcess.Running() {
		n.appProcess.Stop()
	}
}

// Kill ends the engine and the application with SIGKILL. To kill only one of
// them, use Process or AppProcess.
func (n *Node) Kill() {
	n.tb.Helper()
	for _, process := range []*Process{n.engineProcess, n.appProcess} {
		if process.Running() {
			process.Kill()
		}
	}
}

// Restart is Stop followed by Start.
func (n *Node) Restart(flags ...string) {
	n.tb.Helper()
	n.Stop()
	n.Start(flags...)
}

func copyFile(tb testing.TB, from, to string) {
	tb.Helper()
	data, err := os.ReadFile(from)
	require.NoError(tb, err)
	require.NoError(tb, os.WriteFile(to, data, 0o600))
}
