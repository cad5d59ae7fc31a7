// Package devnet runs a network of node processes on the loopback interface.
package devnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
)

const statusInterval = 500 * time.Millisecond

// Options describe a devnet. One that is already in Dir keeps its own size, powers,
// application, engine ports and parameters.
type Options struct {
	Validators int
	// Powers has one for each validator, or none for equal powers.
	Powers []int64
	// App is one of Apps.
	App string
	// Dir holds the homes. If it is empty, they are temporary.
	Dir string
	// BasePort is the first node's RPC port.
	BasePort int
	// EVMPort is the first node's Ethereum JSON-RPC port, if the application is EVM.
	EVMPort int
	Params  home.Params
	// Executable is the linsbft binary, and StartFlags are added to its `start`.
	Executable string
	StartFlags []string
}

// Run starts the nodes and reports on them to out. It stops them all when ctx
// ends. It returns an error if none is left running before then.
func Run(ctx context.Context, options Options, out io.Writer) (err error) {
	temporary := options.Dir == ""
	if temporary {
		if options.Dir, err = os.MkdirTemp("", "linsbft-devnet-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(options.Dir)) }()
	}
	homes, err := prepareHomes(options)
	if err != nil {
		return err
	}
	genesis, err := home.LoadGenesis(homes[0].GenesisFile())
	if err != nil {
		return err
	}
	monitor, err := newMonitor(homes, genesis.Params)
	if err != nil {
		return err
	}
	screen := newScreen(out)
	introduce(screen, options, homes, genesis, temporary)

	exits := make(chan *child, len(homes))
	var children []*child
	defer func() {
		screen.say("Stopping the nodes.")
		stopAll(children)
	}()
	for i, conf := range homes {
		started, err := startChild(options.Executable, conf, options.nodeFlags(i, conf), exits)
		if err != nil {
			return err
		}
		children = append(children, started)
	}
	return watch(ctx, screen, monitor, exits, len(children))
}

// nodeFlags returns the flags of `start` that a node needs beside its home.
func (o Options) nodeFlags(node int, conf *cfg.Config) []string {
	if conf.ProxyApp != EVM {
		return o.StartFlags
	}
	return append([]string{"--" + EVMAddressFlag, o.evmAddress(node)}, o.StartFlags...)
}

func watch(ctx context.Context, screen *screen, monitor *monitor, exits <-chan *child, running int) error {
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for running > 0 {
		select {
		case <-ctx.Done():
			return nil
		case ended := <-exits:
			running--
			screen.say(ended.obituary())
		case <-ticker.C:
			if status := monitor.poll(ctx); ctx.Err() == nil {
				screen.show(status.String())
			}
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return errors.New("every node of the devnet has stopped")
}

func introduce(screen *screen, options Options, homes []*cfg.Config, genesis *home.Genesis, temporary bool) {
	screen.say(fmt.Sprintf("LinSBFT devnet %s runs %s in %s mode.\n", genesis.Doc.ChainID, homes[0].ProxyApp, genesis.Params.Mode))
	validators := genesis.Doc.Validators
	uneven := slices.ContainsFunc(validators, func(v types.GenesisValidator) bool { return v.Power != validators[0].Power })
	for i, conf := range homes {
		line := fmt.Sprintf("  %-7s %s", conf.Moniker, rpcURL(conf))
		if uneven && i < len(validators) {
			line += fmt.Sprintf("  power %d", validators[i].Power)
		}
		screen.say(line)
	}
	fate := "kept"
	if temporary {
		fate = "removed"
	}
	screen.say(fmt.Sprintf("\nHomes and logs are in %s, and are %s at the end.", options.Dir, fate))
	if app, known := applications[homes[0].ProxyApp]; known {
		screen.say(app.guide(options, homes))
	}
	screen.say("Ctrl-C stops the network.\n")
}
