package testnet

import "path/filepath"

// App says which ABCI application a node runs. Set either BuiltIn or Command.
type App struct {
	// BuiltIn is a proxy_app name, such as "kvstore" or "persistent_kvstore".
	BuiltIn string
	// Flags, if set, returns the flags of `linsbft start` that the built-in application needs.
	Flags func(node *Node) []string
	// Command returns the command line of an application process that listens
	// on node.AppAddress(). It is called before each start of that process.
	Command func(node *Node) []string
	// Transport is "socket", the default, or "grpc".
	Transport string
}

// KVStoreProcess is CometBFT's unmodified `abci-cli kvstore`, which keeps its
// data in the node's home.
func KVStoreProcess(transport string) App {
	return App{Transport: transport, Command: func(node *Node) []string {
		return []string{
			Build(node.tb, "github.com/cometbft/cometbft/abci/cmd/abci-cli"), "kvstore",
			"--address", node.AppAddress(), "--abci", node.Config().ABCI,
			"--persist", filepath.Join(node.Home, "app"), "--log_level", "info",
		}
	}}
}
