// Package origin says where the consensus chain starts among the ABCI heights. It owns
// one key in the block database, the mark, and only reads the stores otherwise.
package origin

import (
	"bytes"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	sm "github.com/cometbft/cometbft/state"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Place is where a consensus chain starts.
type Place struct {
	// Height is the ABCI height after which it starts.
	Height int64
	// Version is the protocol version of its first epoch.
	Version uint32
}

// Of returns the origin that some progress builds on.
func Of(p *chain.Progress) Place { return Place{p.Origin, p.OriginVersion} }

// The first commit after an origin has one of these rounds. CometBFT, or an attempt in an earlier
// version, may have used lower rounds of that height, and no key may sign twice in one. The
// round also marks on the chain where LinSBFT took over, and in which version.
const (
	roundOfVersion1 = 1000
	roundOfVersion2 = 1 << 30
)

// RoundOf returns the round of the first commit after an origin of a protocol version.
func RoundOf(version uint32) int32 {
	if version == consensus.Version {
		return roundOfVersion1
	}
	return roundOfVersion2
}

// VersionOf reports whether a commit's round marks an origin, and of which protocol version.
func VersionOf(round int32) (version uint32, marks bool) {
	switch round {
	case roundOfVersion1:
		return consensus.Version, true
	case roundOfVersion2:
		return consensus.LatestVersion, true
	default:
		return 0, false
	}
}

var markKey = []byte("linsbft/origin")

// Mark stores the origin with the latest block. It needs no sync of its own before a
// block is saved: both go through one database log, which saving the block syncs.
//
// The mark's format version is the origin's protocol version, so a build that cannot run the chain refuses it.
func Mark(blockDB dbm.DB, at Place, height int64, blockHash []byte, sync bool) error {
	if err := checkVersion(at.Version); err != nil {
		return err
	}
	mark := nodepb.OriginMark{Version: at.Version, Origin: at.Height, BlockHash: blockHash, Height: height}
	encoded, err := mark.Marshal()
	if err != nil {
		return err
	}
	if sync {
		return blockDB.SetSync(markKey, encoded)
	}
	return blockDB.Set(markKey, encoded)
}

func checkVersion(version uint32) error {
	if version < consensus.Version || version > consensus.LatestVersion {
		return fmt.Errorf("the origin mark has format version %d; this build reads %d to %d", version, consensus.Version, consensus.LatestVersion)
	}
	return nil
}

// Load returns the origin that a block store names. It reports false if
// there is none, or if CometBFT has stored a block since.
func Load(blockDB dbm.DB, state sm.State) (Place, bool, error) {
	encoded, err := blockDB.Get(markKey)
	if err != nil || encoded == nil {
		return Place{}, false, err
	}
	var mark nodepb.OriginMark
	if err := mark.Unmarshal(encoded); err != nil {
		return Place{}, false, fmt.Errorf("the origin mark in the block store is damaged: %w", err)
	}
	if err := checkVersion(mark.Version); err != nil {
		return Place{}, false, err
	}
	// Below the mark, the node crashed before storing that block, or has been rolled back.
	ours := chain.HeightOf(state) < mark.Height || bytes.Equal(state.LastBlockID.Hash, mark.BlockHash)
	return Place{mark.Origin, mark.Version}, ours && mark.Origin <= chain.HeightOf(state), nil
}

// Stored is [Load] for a caller that needs only the height.
func Stored(blockDB dbm.DB, state sm.State) (int64, bool, error) {
	at, found, err := Load(blockDB, state)
	return at.Height, found, err
}
