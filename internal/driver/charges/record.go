package charges

import (
	"encoding/binary"
	"slices"

	"github.com/cometbft/cometbft/crypto/tmhash"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const chargedVersion = 1

var chargedPrefix = []byte("linsbft/evidence/")

// faultKey names a fault, whichever pair of messages proves it. The origin keeps
// apart the consensus chains before and after a spell under CometBFT.
func faultKey(origin int64, ev *pb.Evidence) []byte {
	var key []byte
	for _, part := range []uint64{uint64(origin), uint64(ev.Kind), ev.Epoch, ev.Height, uint64(ev.Round), uint64(ev.Seat)} {
		key = binary.BigEndian.AppendUint64(key, part)
	}
	return tmhash.Sum(key)
}

// chargedKey holds all that sets a penalty. So evidence that only poses as a fault's mirror
// pardons neither another validator, nor its own at a height where that had less at stake.
func chargedKey(c *pb.Charge) []byte {
	return binary.BigEndian.AppendUint64(slices.Concat(chargedPrefix, c.Fault, c.Validator), uint64(c.Height))
}

// charged reports whether an executed block has held a charge.
func (e *Pool) charged(c *pb.Charge) (bool, error) {
	if done, err := e.cfg.DB.Has(chargedKey(c)); done || err != nil {
		return done, err
	}
	return e.cfg.DB.Has(slices.Concat(chargedPrefix, c.Fault)) // as stored before keys held more
}

// Recording returns CometBFT's pool, made to tell this one of each block that is applied.
func (e *Pool) Recording(comet sm.EvidencePool) sm.EvidencePool { return recorder{comet, e.record} }

type recorder struct {
	sm.EvidencePool
	record func(types.EvidenceList) error
}

func (r recorder) Update(state sm.State, list types.EvidenceList) {
	if err := r.record(list); err != nil {
		panic(err) // the interface has no error; the driver turns this into one
	}
	r.EvidencePool.Update(state, list)
}

func (e *Pool) record(list types.EvidenceList) error {
	for _, ev := range list {
		charge := mirrored(ev)
		if charge == nil {
			continue
		}
		if err := e.cfg.DB.SetSync(chargedKey(charge), []byte{chargedVersion}); err != nil {
			return err
		}
	}
	return nil
}
