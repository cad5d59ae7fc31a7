// Package layout writes the homes of a new network.
package layout

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
)

// Node is one home to write.
type Node struct {
	// Config has the home as its root.
	Config *cfg.Config
	// Address is the host:port at which the others dial this node.
	Address   string
	Validator bool
}

// Network is a new chain.
type Network struct {
	Nodes         []Node
	Params        home.Params
	InitialHeight int64
	// Powers has one for each validator, or none for equal powers.
	Powers []int64
	// Connect makes all nodes persistent peers of each other.
	Connect bool
	App     App
}

// App is what an application needs in the genesis file.
type App struct {
	// Power is each validator's unless the network gives powers. Zero means 1.
	Power int64
	// State, if set, makes the app_state from the rest of the genesis.
	State func(*home.Genesis) (json.RawMessage, error)
}

// Write creates the homes, which must not hold any files yet.
// If it fails, it removes what it wrote.
func (n *Network) Write() error {
	for _, node := range n.Nodes {
		if err := checkFresh(node.Config); err != nil {
			return err
		}
	}
	err := n.write()
	if err != nil {
		for _, node := range n.Nodes {
			// The first error is the one that explains the failure.
			_ = os.RemoveAll(node.Config.RootDir)
		}
	}
	return err
}

// Exists reports whether every home has a genesis file.
func (n *Network) Exists() bool {
	return !slices.ContainsFunc(n.Nodes, func(node Node) bool {
		_, err := os.Stat(node.Config.GenesisFile())
		return err != nil
	})
}

func checkFresh(conf *cfg.Config) error {
	entries, err := os.ReadDir(conf.RootDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(entries) > 0 {
		return fmt.Errorf("%s is not empty; remove it or choose another directory", conf.RootDir)
	}
	for _, path := range []string{conf.Genesis, conf.NodeKey, conf.PrivValidatorKey, conf.PrivValidatorState} {
		if !filepath.IsLocal(path) {
			return fmt.Errorf("the configuration puts %s outside the home, where all nodes would share it", path)
		}
	}
	return nil
}

func (n *Network) write() error {
	var validators []types.GenesisValidator
	var peers []string
	for _, node := range n.Nodes {
		nodeKey, err := home.LoadNodeKey(node.Config)
		if err != nil {
			return err
		}
		peers = append(peers, p2p.IDAddressString(nodeKey.ID(), node.Address))
		signer, err := home.LoadValidator(node.Config)
		if err != nil {
			return err
		}
		if node.Validator {
			power := max(n.App.Power, 1)
			if len(n.Powers) > 0 {
				power = n.Powers[len(validators)]
			}
			validators = append(validators, types.GenesisValidator{
				Address: signer.Key.Address,
				PubKey:  signer.Key.PubKey,
				Power:   power,
				Name:    filepath.Base(node.Config.RootDir),
			})
		}
	}
	genesis := home.NewGenesis("chain-", validators, n.Params)
	genesis.Doc.InitialHeight = n.InitialHeight
	if n.App.State != nil {
		var err error
		if genesis.Doc.AppState, err = n.App.State(genesis); err != nil {
			return err
		}
	}
	for i, node := range n.Nodes {
		conf := node.Config
		// Test networks live on private addresses, often on a single one.
		conf.P2P.AddrBookStrict = false
		conf.P2P.AllowDuplicateIP = true
		if n.Connect {
			conf.P2P.PersistentPeers = strings.Join(slices.Concat(peers[:i], peers[i+1:]), ",")
			conf.P2P.MaxNumInboundPeers = max(conf.P2P.MaxNumInboundPeers, len(peers))
		}
		if err := home.SaveConfig(conf); err != nil {
			return err
		}
		if err := genesis.Save(conf.GenesisFile()); err != nil {
			return err
		}
	}
	return nil
}
