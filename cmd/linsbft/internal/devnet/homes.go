package devnet

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	cfg "github.com/cometbft/cometbft/config"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/layout"
	"github.com/linsbft/linsbft/internal/home"
)

const (
	// MaxValidators bounds the number of processes.
	MaxValidators = 128
	// portStep is the distance between the nodes' ports.
	portStep = 10
)

// Homes returns the configurations of the devnet in dir, or none if there is none.
func Homes(dir string) ([]*cfg.Config, error) {
	if dir == "" {
		return nil, nil
	}
	var homes []*cfg.Config
	for i := range MaxValidators {
		root := filepath.Join(dir, nodeName(i))
		if _, err := os.Stat(root); errors.Is(err, fs.ErrNotExist) {
			break
		}
		conf, err := home.LoadConfig(root)
		if err != nil {
			return nil, err
		}
		homes = append(homes, conf)
	}
	return homes, nil
}

func nodeName(i int) string {
	return fmt.Sprintf("node%d", i)
}

func rpcURL(conf *cfg.Config) string {
	return strings.Replace(conf.RPC.ListenAddress, "tcp://", "http://", 1)
}

// prepareHomes finds or creates the homes, and checks that their ports are free.
func prepareHomes(options Options) ([]*cfg.Config, error) {
	homes, err := Homes(options.Dir)
	if err != nil {
		return nil, err
	}
	if len(homes) > 0 {
		return homes, checkPorts(options, homes, "stop what uses it; the devnet in "+options.Dir+" may be running already")
	}
	network, err := plan(options)
	if err != nil {
		return nil, err
	}
	for _, node := range network.Nodes {
		homes = append(homes, node.Config)
	}
	if err := checkPorts(options, homes, "stop what uses it, or move the devnet with --base-port"); err != nil {
		return nil, err
	}
	return homes, network.Write()
}

func plan(options Options) (*layout.Network, error) {
	if options.Validators < 1 || options.Validators > MaxValidators {
		return nil, fmt.Errorf("--validators is %d, but must be from 1 to %d", options.Validators, MaxValidators)
	}
	if highest := math.MaxUint16 - portStep*(options.Validators-1); options.BasePort < 2 || options.BasePort > highest {
		return nil, fmt.Errorf("--base-port is %d, but must be from 2 to %d", options.BasePort, highest)
	}
	app, err := App(options.App)
	if err != nil {
		return nil, err
	}
	network := &layout.Network{Params: options.Params, InitialHeight: 1, Connect: true, Powers: options.Powers, App: app}
	for i := range options.Validators {
		rpcPort := options.BasePort + portStep*i
		address := fmt.Sprintf("127.0.0.1:%d", rpcPort-1)
		conf := cfg.DefaultConfig().SetRoot(filepath.Join(options.Dir, nodeName(i)))
		conf.Moniker = nodeName(i)
		conf.ProxyApp = options.App
		conf.P2P.ListenAddress = "tcp://" + address
		conf.RPC.ListenAddress = fmt.Sprintf("tcp://127.0.0.1:%d", rpcPort)
		network.Nodes = append(network.Nodes, layout.Node{Config: conf, Address: address, Validator: true})
	}
	return network, nil
}

// checkPorts gives advice if one of the engine's ports is taken.
func checkPorts(options Options, homes []*cfg.Config, advice string) error {
	for _, conf := range homes {
		for _, address := range []string{conf.RPC.ListenAddress, conf.P2P.ListenAddress} {
			if hostPort, isTCP := strings.CutPrefix(address, "tcp://"); isTCP {
				if err := checkPort(conf, hostPort, advice); err != nil {
					return err
				}
			}
		}
	}
	if homes[0].ProxyApp != EVM {
		return nil
	}
	if highest := math.MaxUint16 - portStep*(len(homes)-1); options.EVMPort < 1 || options.EVMPort > highest {
		return fmt.Errorf("--evm.port is %d, but must be from 1 to %d", options.EVMPort, highest)
	}
	for i, conf := range homes {
		if err := checkPort(conf, options.evmAddress(i), "stop what uses it, or move Ethereum JSON-RPC with --evm.port"); err != nil {
			return err
		}
	}
	return nil
}

func checkPort(conf *cfg.Config, hostPort, advice string) error {
	listener, err := net.Listen("tcp", hostPort)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%s needs the port %s, which is taken: %s", conf.Moniker, hostPort, advice)
	}
	if err == nil {
		err = listener.Close()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", conf.Moniker, err)
	}
	return nil
}
