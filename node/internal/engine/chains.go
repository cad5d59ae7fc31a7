package engine

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	dbm "github.com/cometbft/cometbft-db"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/node/internal/database"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Chains is where a home keeps its consensus chains. Its fields are as in [Config].
type Chains struct {
	Dir     string
	Backend dbm.BackendType
	Params  string
}

func (c Chains) dirOf(at origin.Place) string { return store.Dir(c.Dir, at.Height) }

func (c Chains) open(at origin.Place, rules consensus.Chain, first func() (*pb.EpochRecord, error)) (*store.Chain, error) {
	if err := store.MakeDir(c.dirOf(at)); err != nil {
		return nil, err
	}
	db, err := database.Open(store.ChainName(at.Version), c.Backend, c.dirOf(at))
	if err != nil {
		return nil, fmt.Errorf("opening the chain store: %w", err)
	}
	chain, err := store.OpenChain(db, rules, c.Params, first)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return chain, nil
}

// StartAt makes a chain begin at a trusted epoch, for a node that starts from a snapshot. No engine may have it open.
func (c Chains) StartAt(at origin.Place, epoch *pb.EpochRecord) error {
	// An earlier start may have left a chain that begins at an epoch which peers have pruned.
	if err := os.RemoveAll(filepath.Join(c.dirOf(at), store.ChainName(at.Version)+".db")); err != nil {
		return err
	}
	chain, err := c.open(at, consensus.Chain{}, func() (*pb.EpochRecord, error) { return epoch, nil })
	if err != nil {
		return err
	}
	return chain.Close()
}
