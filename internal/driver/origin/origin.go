// Package origin says where the consensus chain starts among the ABCI heights. It owns
// one key in the block database, the mark, and only reads the stores otherwise.
package origin

import (
	"bytes"
	"fmt"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto/tmhash"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Round is the round of the first commit after the origin. CometBFT may
// have used the low rounds of that height, and no key may sign twice in one. It
// also marks on the chain where LinSBFT took over.
const Round = 1000

const markVersion = 1

var markKey = []byte("linsbft/origin")

// Mark stores the origin with the latest block. It needs no sync of its own before a
// block is saved: both go through one database log, which saving the block syncs.
func Mark(blockDB dbm.DB, origin, height int64, blockHash []byte, sync bool) error {
	mark := nodepb.OriginMark{Version: markVersion, Origin: origin, BlockHash: blockHash, Height: height}
	encoded, err := mark.Marshal()
	if err != nil {
		return err
	}
	if sync {
		return blockDB.SetSync(markKey, encoded)
	}
	return blockDB.Set(markKey, encoded)
}

// Stored returns the origin that a block store names. It reports false if
// there is none, or if CometBFT has stored a block since.
func Stored(blockDB dbm.DB, state sm.State) (int64, bool, error) {
	encoded, err := blockDB.Get(markKey)
	if err != nil || encoded == nil {
		return 0, false, err
	}
	var mark nodepb.OriginMark
	if err := mark.Unmarshal(encoded); err != nil {
		return 0, false, fmt.Errorf("the origin mark in the block store is damaged: %w", err)
	}
	if mark.Version != markVersion {
		return 0, false, fmt.Errorf("the origin mark has format version %d; this build reads %d", mark.Version, markVersion)
	}
	// Below the mark, the node crashed before storing that block, or has been rolled back.
	ours := chain.HeightOf(state) < mark.Height || bytes.Equal(state.LastBlockID.Hash, mark.BlockHash)
	return mark.Origin, ours && mark.Origin <= chain.HeightOf(state), nil
}

// Source is what an origin's record is made from.
type Source struct {
	States interface {
		LoadValidators(height int64) (*types.ValidatorSet, error)
	}
	Blocks interface {
		LoadBlockMeta(height int64) *types.BlockMeta
	}
	GenesisTime   time.Time
	MaxValidators int
}

// Record returns the first epoch of the consensus chain that starts at the
// current origin. params must be the same text on every node.
func (s Source) Record(p *chain.Progress, params string) (*pb.EpochRecord, error) {
	validators, err := s.States.LoadValidators(p.Origin + 1)
	if err != nil {
		return nil, fmt.Errorf("validators after the origin: %w", err)
	}
	at, hash := s.GenesisTime, []byte(nil)
	if p.Origin == p.State.LastBlockHeight && p.Origin > 0 {
		at, hash = p.State.LastBlockTime, p.State.LastBlockID.Hash
	} else if p.Origin >= p.State.InitialHeight {
		meta := s.Blocks.LoadBlockMeta(p.Origin)
		if meta == nil {
			return nil, fmt.Errorf("block %d, after which LinSBFT took over, is not stored", p.Origin)
		}
		at, hash = meta.Header.Time, meta.BlockID.Hash
	}
	committee := chain.Committee(validators, s.MaxValidators)
	return consensus.Origin(committee, p.Origin, at.UnixNano(), Seed(p.State.ChainID, params, hash)), nil
}

// Seed returns an origin's seed. blockHash is empty for an origin at genesis.
func Seed(chainID, params string, blockHash []byte) []byte {
	return tmhash.Sum(fmt.Appendf(nil, "%q %q %X", chainID, params, blockHash))
}
