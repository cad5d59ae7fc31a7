package mempool

import (
	"hash/crc32"

	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// place is where a transaction stood in the first broadcast batch that held it.
// All nodes get the same batches, so a proposal can name runs of them.
type place struct {
	// batch is the batch's tag, or 0 before there is one.
	batch uint32
	// repeated says that another batch held it too, which other nodes may have had first.
	repeated bool
	// leader and follower are its neighbours there, while this node holds them.
	leader, follower *entry
}

// leave takes a transaction out of its run, so that no neighbour keeps its bytes in memory.
func (p *place) leave() {
	if p.leader != nil {
		p.leader.follower = nil
	}
	if p.follower != nil {
		p.follower.leader = nil
	}
	p.leader, p.follower = nil, nil
}

// link records the order of a broadcast batch. Transactions that were not kept are nil.
func link(body []byte, entries []*entry) {
	tag := crc32.ChecksumIEEE(body) | 1
	var previous *entry
	for _, e := range entries {
		switch {
		case e == nil || e.list == nil:
			e = nil
		case e.batch != 0:
			e.repeated, e = true, nil
		default:
			if e.batch = tag; previous != nil {
				previous.follower, e.leader = e, previous
			}
		}
		previous = e
	}
}

// Name describes transactions as runs, in order, and gives the indexes of those
// that this node does not hold. Like Follow, it waits for neither the application nor Lock.
func (m *Mempool) Name(keys []types.TxKey) (runs []*pb.Run, unknown []int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var previous *entry
	for i, key := range keys {
		e := m.store.find(key)
		if e == nil {
			unknown = append(unknown, i)
		}
		if e != nil && previous != nil && previous.follower == e && !previous.repeated && !e.repeated {
			last := runs[len(runs)-1]
			last.Batch, last.Followers = e.batch, last.Followers+1
		} else {
			runs = append(runs, &pb.Run{First: shortID(key)})
		}
		previous = e
	}
	return runs, unknown
}

// Follow returns the start of a proposal's run with its keys, as far as this node holds it, checked or not.
// Ids and tags can be made to collide, so the caller must check what it assembles.
func (m *Mempool) Follow(run *pb.Run) (txs types.Txs, keys []types.TxKey) {
	m.mu.Lock()
	defer m.mu.Unlock()
	first := m.store.index[run.First]
	if first == nil {
		return nil, nil
	}
	most := 1 + min(run.Followers, maxBatchTxs)
	txs, keys = make(types.Txs, 0, most), make([]types.TxKey, 0, most)
	for e := first; e != nil; e = e.follower {
		e.named = true
		if txs, keys = append(txs, e.tx), append(keys, e.key); uint32(len(txs)) > run.Followers || e.batch != run.Batch {
			break
		}
	}
	return txs, keys
}
