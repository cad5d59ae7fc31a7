package testnet

import (
	"net"
	"path/filepath"
	"strconv"

	cfg "github.com/cometbft/cometbft/config"
)

// Host is a place on this machine with a network of its own, such as a network namespace.
type Host struct {
	IP string
	// Enter goes before a command to run it there. It must exec the command, so that signals reach it.
	Enter []string
}

// MoveTo runs the node's engine on a host from its next start. RPC and ABCI move
// to Unix sockets, which faults of the host's network do not touch. Call
// [Network.Connect] once all nodes have moved.
func (n *Node) MoveTo(host Host) {
	n.tb.Helper()
	n.host = &host
	n.SetApp(n.app)
	n.EditConfig(func(conf *cfg.Config) {
		conf.P2P.ListenAddress = "tcp://" + n.p2pHostPort()
		conf.RPC.ListenAddress = n.socketAddress("rpc")
	})
}

func (n *Node) p2pHostPort() string {
	if n.host == nil {
		return loopback(n.firstPort + p2pPort)
	}
	return net.JoinHostPort(n.host.IP, strconv.Itoa(n.firstPort+p2pPort))
}

func (n *Node) socketAddress(name string) string {
	return "unix://" + filepath.Join(n.Home, name+".sock")
}
