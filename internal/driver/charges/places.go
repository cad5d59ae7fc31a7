package charges

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sort"

	dbm "github.com/cometbft/cometbft-db"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// A block's place is the consensus height that carries it. The ledger forgets that when the
// application prunes, but every voter must date a fault alike until its evidence expires.

const (
	placeVersion = 1
	// placesDropped is how many may go with each block, so that no block waits for many.
	placesDropped = 4
)

var placePrefix = []byte("linsbft/place/")

func placeKey(height int64) []byte {
	return binary.BigEndian.AppendUint64(slices.Clone(placePrefix), uint64(height))
}

// Place notes the place of a block up to the one after p, and drops those that no evidence needs any more.
// Saving the next block syncs it. One goroutine calls it.
func (e *Pool) Place(p *chain.Progress, header *pb.Header) (err error) {
	if err := e.cfg.DB.Set(placeKey(header.PayloadHeight), binary.BigEndian.AppendUint64([]byte{placeVersion}, header.Height)); err != nil {
		return err
	}
	if e.oldestPlace == 0 {
		if e.oldestPlace, err = firstPlace(e.cfg.DB); err != nil {
			return err
		}
	}
	for range placesDropped {
		if p.Height-e.oldestPlace <= p.State.ConsensusParams.Evidence.MaxAgeNumBlocks {
			break
		}
		if meta := e.cfg.Blocks.LoadBlockMeta(e.oldestPlace); meta != nil && !Expired(p, e.oldestPlace, meta.Header.Time) {
			break
		}
		if err := e.cfg.DB.Delete(placeKey(e.oldestPlace)); err != nil {
			return err
		}
		e.oldestPlace++
	}
	return nil
}

func firstPlace(db dbm.DB) (int64, error) {
	places, err := dbm.IteratePrefix(db, placePrefix)
	if err != nil {
		return 0, err
	}
	defer places.Close()
	if !places.Valid() || len(places.Key()) != len(placeKey(0)) {
		return 0, errors.Join(errors.New("the places of blocks in the block store are damaged"), places.Error())
	}
	return int64(binary.BigEndian.Uint64(places.Key()[len(placePrefix):])), nil
}

func (e *Pool) placeOf(height int64) (uint64, error) {
	value, err := e.cfg.DB.Get(placeKey(height))
	if err != nil || len(value) != 1+8 || value[0] != placeVersion {
		return 0, errors.Join(fmt.Errorf("block %d has no place of format version %d", height, placeVersion), err)
	}
	return binary.BigEndian.Uint64(value[1:]), nil
}

// carriedBy returns the last of the ABCI heights from first to last that is placed at or below a consensus height, or else first.
func (e *Pool) carriedBy(consensusHeight uint64, first, last int64) (int64, error) {
	// Only the oldest places are ever missing.
	height := first + int64(sort.Search(int(last-first), func(i int) bool {
		place, err := e.placeOf(first + 1 + int64(i))
		return err == nil && place > consensusHeight
	}))
	_, err := e.placeOf(height)
	return height, err
}
