package network

import (
	"sync/atomic"
	"testing"

	"github.com/cometbft/cometbft/crypto"
	"github.com/stretchr/testify/require"
)

// numberedKey stands for a voting key: it puts its number after the owner's signature. Number 0 is no key.
type numberedKey struct {
	Signer
	number atomic.Int32
}

func (k *numberedKey) CanSign() bool { return k.number.Load() > 0 }

func (k *numberedKey) Sign(msg []byte) ([]byte, error) {
	signature, err := k.Signer.Sign(msg)
	return append(signature, byte(k.number.Load())), err
}

type numberedKeys struct{ inForce atomic.Int32 }

func (*numberedKeys) Verify(owner crypto.PubKey, msg, signature []byte) bool {
	return len(signature) == 65 && owner.VerifySignature(msg, signature[:64])
}

func (k *numberedKeys) Retired(_, signature []byte) bool {
	return len(signature) == 65 && int32(signature[64]) < k.inForce.Load()
}

func TestAValidatorsMessagesFollowItsVotingKey(t *testing.T) {
	t.Parallel()
	nodes, keys := newNodes(t, 3), &numberedKeys{}
	a, old, next := nodes[0], nodes[1], nodes[2]
	oldKey, nextKey := &numberedKey{Signer: old.config.ValidatorKey}, &numberedKey{Signer: old.config.ValidatorKey}
	oldKey.number.Store(1)
	a.config.VotingKeys, old.config.ValidatorKey, next.config.ValidatorKey = keys, oldKey, nextKey
	a.dials(old, next)
	startAll(nodes, nodes[:2])
	awaitSoleHolder := func(holder *testNode) {
		eventually(t, "two peers, of which one is the validator", func() bool {
			a.mu.RLock()
			defer a.mu.RUnlock()
			direct := a.table.direct(old.address())
			return len(a.table.links) == 2 && len(direct) == 1 && direct[0].id == holder.id()
		})
	}
	awaitSoleHolder(old)

	nextKey.number.Store(2)
	require.NoError(t, next.Rekey())
	keys.inForce.Store(2)
	a.SetValidators(keysOf(nodes[:2]))
	awaitSoleHolder(next)

	// The old node is ignored as a validator, and kept as a peer, since it may only be behind.
	eventually(t, "the old node's own word", func() bool {
		old.Broadcast(Consensus, []byte("stale"))
		old.SendPeer(a.id(), Consensus, []byte("status"))
		return len(a.inbox[Consensus].matching("status")) > 0
	})
	require.Empty(t, a.inbox[Consensus].matching("stale"))
	require.NotContains(t, a.log.String(), "dropped")
}
