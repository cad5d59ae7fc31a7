// Package cluster runs the validator processes of one run.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/test/bench/internal/lab"
	"github.com/linsbft/linsbft/test/bench/internal/plan"
	"github.com/linsbft/linsbft/test/bench/internal/rpc"
)

// profiled is the node that serves profiles. Node 0 is not typical: it also reports the blocks.
const profiled = 1

// Spec describes a cluster.
type Spec struct {
	Setup   plan.Setup
	Engine  plan.Engine
	Variant plan.Variant
	// Overrides are config keys, as key=value.
	Overrides               []string
	EngineBinary, AppBinary string
	// Dir gets the homes, with the logs in them.
	Dir string
	// Prepare adds the application's part to the genesis.
	Prepare func(*types.GenesisDoc) error
	// Fail is called when a process ends by itself.
	Fail func(error)
}

func (s Spec) startArgs() []string {
	if s.Variant.Has(plan.KnownUplink) && s.Engine != plan.CometBFT {
		return []string{"start", fmt.Sprintf("--uplink-rate=%d", s.Setup.UplinkMbit*1_000_000/8)}
	}
	return []string{"start"}
}

func (s Spec) appArgs(conf *cfg.Config) []string {
	if s.Setup.App == plan.SDK {
		return []string{
			"start", "--address", conf.ProxyApp, "--with-comet=false", "--grpc.enable=false",
			"--minimum-gas-prices", "0stake", "--log_level", "error",
		}
	}
	return []string{
		"start", "--address", conf.ProxyApp, "--engine-rpc", conf.RPC.ListenAddress,
		"--rpc-address", "", "--snapshot-interval", "0", "--cache", "64",
	}
}

// Node is one validator, or the newcomer of a block sync.
type Node struct {
	RPC         *rpc.Client
	name, root  string
	host        *lab.Host
	conf        *cfg.Config
	engine, app *process
}

// Cluster is a network of validators, one on each host of a lab.
type Cluster struct {
	Nodes   []*Node
	spec    Spec
	lab     *lab.Lab
	sockets string
}

// New writes the homes. The caller must Close the cluster before the lab.
func New(spec Spec, hosts *lab.Lab) (*Cluster, error) {
	return assemble(spec, hosts, (*Cluster).writeHomes)
}

func assemble(spec Spec, hosts *lab.Lab, configure func(*Cluster) error) (*Cluster, error) {
	// Sockets live apart from the homes, because their paths must be short.
	sockets, err := os.MkdirTemp("", "bench")
	if err != nil {
		return nil, err
	}
	c := &Cluster{spec: spec, lab: hosts, sockets: sockets}
	for i, host := range hosts.Hosts {
		name := fmt.Sprintf("node%d", i)
		c.Nodes = append(c.Nodes, &Node{
			RPC: rpc.New(filepath.Join(sockets, name)), name: name, root: filepath.Join(spec.Dir, name), host: host,
		})
	}
	if err := configure(c); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Start starts nodes. Each listens before the next starts and dials it, which saves the pause after a failed dial.
func (c *Cluster) Start(ctx context.Context, nodes ...*Node) (err error) {
	for _, n := range nodes {
		if c.spec.Setup.App != plan.KVStore {
			if n.app, err = c.launch(n, "app.log", c.spec.AppBinary, c.spec.appArgs(n.conf)...); err != nil {
				return err
			}
			if err := awaitSocket(ctx, n.conf.ProxyApp); err != nil {
				return err
			}
		}
		if n.engine, err = c.launch(n, "node.log", c.spec.EngineBinary, c.spec.startArgs()...); err != nil {
			return err
		}
		if err := awaitSocket(ctx, n.conf.RPC.ListenAddress); err != nil {
			return err
		}
	}
	return nil
}

// Live returns the nodes that have not been killed.
func (c *Cluster) Live() []*Node {
	var live []*Node
	for _, n := range c.Nodes {
		if n.engine.running() {
			live = append(live, n)
		}
	}
	return live
}

// KillFrom kills the nodes from the given index on.
func (c *Cluster) KillFrom(first int) {
	var processes []*process
	for _, n := range c.Nodes[first:] {
		processes = append(processes, n.engine, n.app)
		n.RPC.Close()
	}
	kill(processes...)
}

// Close kills every node. The homes stay.
func (c *Cluster) Close() error {
	c.KillFrom(0)
	return os.RemoveAll(c.sockets)
}

// SaveProfile saves one of Go's profiles, such as "heap" or "profile?seconds=5", of one node.
func (c *Cluster) SaveProfile(ctx context.Context, profile, path string) error {
	n := c.Nodes[profiled]
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.conf.RPC.PprofListenAddress+"/debug/pprof/"+profile, nil)
	if err != nil {
		return err
	}
	response, err := (&http.Transport{DialContext: n.host.Dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the profiler of %s answered %s: %.200s", n.name, response.Status, data)
	}
	return os.WriteFile(path, data, 0o644)
}
