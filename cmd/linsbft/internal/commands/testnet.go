package commands

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/devnet"
	"github.com/linsbft/linsbft/cmd/linsbft/internal/layout"
	"github.com/linsbft/linsbft/internal/home"
)

// maxTestnetNodes bounds the output, in which every home names every node.
const maxTestnetNodes = 2048

type testnetOptions struct {
	validators, fullNodes  int
	powers                 powerList
	template               string
	outputDir, dirPrefix   string
	initialHeight          int64
	connect                bool
	hostPrefix, hostSuffix string
	firstIP                string
	hosts                  []string
	p2pPort                uint16
	randomMonikers, keep   bool
	app                    string
	chain                  *paramFlags
}

func newTestnet() *cobra.Command {
	var o testnetOptions
	cmd := &cobra.Command{
		Use:     "testnet",
		Short:   "Create the homes of a network that runs on several hosts",
		Example: "  linsbft testnet --v 5 --mode pipelined --o homes --starting-ip-address 192.168.10.2",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var err error
			if o.validators, err = o.powers.validators(cmd.Flag("v"), o.validators); err != nil {
				return err
			}
			network, err := o.network()
			if err != nil {
				return err
			}
			if o.keep && network.Exists() {
				fmt.Fprintf(cmd.OutOrStdout(), "Kept the %d node directories in %s\n", len(network.Nodes), o.outputDir)
				return nil
			}
			if err := network.Write(); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Successfully initialized %d node directories\n", len(network.Nodes))
			return nil
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&o.validators, "v", 4, "number of validators")
	addPowersFlag(flags, &o.powers)
	flags.IntVar(&o.fullNodes, "n", 0, "number of nodes that do not vote")
	flags.StringVar(&o.template, "config", "", "config.toml to start each node's from")
	flags.StringVar(&o.outputDir, "o", "./mytestnet", "directory for the homes")
	flags.StringVar(&o.dirPrefix, "node-dir-prefix", "node", "name of each home, before its number")
	flags.Int64Var(&o.initialHeight, "initial-height", 0, "height of the first block (default 1)")
	flags.BoolVar(&o.connect, "populate-persistent-peers", true, "make all nodes persistent peers of each other")
	flags.StringVar(&o.hostPrefix, "hostname-prefix", "node", "each node's host name, before its number")
	flags.StringVar(&o.hostSuffix, "hostname-suffix", "", "each node's host name, after its number")
	flags.StringVar(&o.firstIP, "starting-ip-address", "", "use consecutive IP addresses from this one in place of host names")
	flags.StringArrayVar(&o.hosts, "hostname", nil, "a node's host name; give it once for each node")
	flags.Uint16Var(&o.p2pPort, "p2p-port", 26656, "port at which the nodes dial each other")
	flags.BoolVar(&o.randomMonikers, "random-monikers", false, "give the nodes random names")
	flags.BoolVar(&o.keep, "keep", false, "do nothing if every home has a genesis file already")
	flags.StringVar(&o.app, "app", "", "set up a built-in application as a devnet does, public keys included: "+strings.Join(devnet.Apps(), " or "))
	o.chain = addParamFlags(flags, home.Compatible)
	return cmd
}

func (o *testnetOptions) network() (*layout.Network, error) {
	if o.validators < 1 || o.fullNodes < 0 || o.fullNodes > maxTestnetNodes-o.validators {
		return nil, fmt.Errorf("--v is %d and --n is %d, but a testnet has at least 1 validator and at most %d nodes",
			o.validators, o.fullNodes, maxTestnetNodes)
	}
	if o.initialHeight < 0 {
		return nil, fmt.Errorf("--initial-height is %d, but must not be negative", o.initialHeight)
	}
	params, err := o.chain.params()
	if err != nil {
		return nil, err
	}
	if err := o.checkTemplate(params); err != nil {
		return nil, err
	}
	hosts, err := o.nodeHosts()
	if err != nil {
		return nil, err
	}
	network := &layout.Network{Params: params, Powers: o.powers, InitialHeight: max(o.initialHeight, 1), Connect: o.connect}
	if o.app != "" {
		if network.App, err = devnet.App(o.app); err != nil {
			return nil, err
		}
	}
	for i, host := range hosts {
		conf := cfg.DefaultConfig()
		if o.template != "" {
			if conf, err = home.LoadConfigFile(o.template); err != nil {
				return nil, err
			}
		}
		conf.SetRoot(filepath.Join(o.outputDir, o.dirPrefix+strconv.Itoa(i)))
		conf.Moniker, conf.ProxyApp = host, cmp.Or(o.app, conf.ProxyApp)
		if o.randomMonikers {
			conf.Moniker = rand.Text()[:16]
		}
		network.Nodes = append(network.Nodes, layout.Node{
			Config:    conf,
			Address:   net.JoinHostPort(host, strconv.Itoa(int(o.p2pPort))),
			Validator: i < o.validators,
		})
	}
	return network, nil
}

// checkTemplate refuses a choice of certificates that would be lost, since the homes get only CometBFT's keys.
func (o *testnetOptions) checkTemplate(params home.Params) error {
	if o.template == "" {
		return nil
	}
	form, err := home.LoadCertificatesFile(o.template)
	if err == nil && form != "" && form != params.Certificates {
		return fmt.Errorf("%s sets %s, which a new chain has in its genesis file: give --certificates %s", o.template, home.CertificatesKey, form)
	}
	return err
}

func (o *testnetOptions) nodeHosts() ([]string, error) {
	hosts := make([]string, o.validators+o.fullNodes)
	switch {
	case len(o.hosts) == len(hosts):
		return o.hosts, nil
	case len(o.hosts) > 0:
		return nil, fmt.Errorf("there are %d nodes but %d --hostname flags", len(hosts), len(o.hosts))
	case o.firstIP == "":
		for i := range hosts {
			hosts[i] = o.hostPrefix + strconv.Itoa(i) + o.hostSuffix
		}
		return hosts, nil
	}
	ip, err := netip.ParseAddr(o.firstIP)
	if err != nil {
		return nil, fmt.Errorf("--starting-ip-address %q is not an IP address", o.firstIP)
	}
	for i := range hosts {
		if !ip.IsValid() {
			return nil, fmt.Errorf("there are fewer than %d addresses from --starting-ip-address %s on", len(hosts), o.firstIP)
		}
		hosts[i], ip = ip.String(), ip.Next()
	}
	return hosts, nil
}
