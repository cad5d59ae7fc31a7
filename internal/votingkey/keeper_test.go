package votingkey

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	chainID = "keys"
	origin  = 10
)

// world is a signer, and a chain whose only member has its key.
type world struct {
	t        *testing.T
	signer   *privval.FilePV
	now      time.Time
	executed int64
	epoch    *consensus.Epoch
	// lost is how many of the next answers do not arrive.
	lost int
}

func newWorld(t *testing.T) *world {
	dir := t.TempDir()
	w := &world{t: t, signer: privval.GenFilePV(filepath.Join(dir, "key"), filepath.Join(dir, "state")), now: time.Unix(1e9, 0), executed: origin}
	w.open(nil)
	return w
}

// open begins the next epoch at the executed height.
func (w *world) open(held *pb.VotingKey) {
	key := w.signer.Key.PubKey
	members := []*pb.Member{{Address: key.Address(), KeyType: key.Type(), Key: key.Bytes(), Power: 1, VotingKey: held}}
	record := consensus.OriginUnder(&pb.Rules{Version: consensus.LatestVersion}, members, w.executed, w.now.UnixNano(), nil)
	if w.epoch != nil {
		record.Opening.Header.Epoch = w.epoch.Number()
	}
	var err error
	w.epoch, err = consensus.NewEpoch(consensus.Chain{ID: chainID, Scheme: consensus.BLS{}}, record)
	require.NoError(w.t, err)
}

// precommit has the signer sign for the next block, as CometBFT or another node would.
func (w *world) precommit() error {
	hash := tmhash.Sum(nil)
	return w.signer.SignVote(chainID, &cmtproto.Vote{
		Type: cmtproto.PrecommitType, Height: w.executed + 1, Timestamp: w.now,
		BlockID: cmtproto.BlockID{Hash: hash, PartSetHeader: cmtproto.PartSetHeader{Total: 1, Hash: hash}},
	})
}

type testNode struct {
	*world
	path              string
	ring              *Ring
	book              *Book
	keeper            *Keeper
	permitted, barred bool
	offer             *pb.VotingKeyOffer
}

func (w *world) newNode() *testNode {
	return (&testNode{world: w, path: filepath.Join(w.t.TempDir(), "voting_keys.json")}).start(false)
}

func (n *testNode) start(takeOver bool) *testNode {
	var err error
	n.ring, err = OpenRing(n.path, chainID, n.signer.Key.PubKey)
	require.NoError(n.t, err)
	n.book, n.offer = NewBook(chainID), nil
	n.keeper = NewKeeper(Config{
		Ring: n.ring, Book: n.book, Guardian: n, TakeOver: takeOver, Logger: log.NewNopLogger(),
		Executed: func() (int64, <-chan struct{}) { return n.executed, nil }, CatchingUp: func() bool { return false },
		Barred: func() bool { return n.barred },
		Offer:  func(o *pb.VotingKeyOffer) { n.offer = o }, Rekeyed: func() error { return nil },
	})
	return n
}

func (n *testNode) Authorise(chainID string, proposal *cmtproto.Proposal) error {
	err := n.signer.SignProposal(chainID, proposal)
	if n.lost > 0 {
		n.lost--
		return guardian.ErrFailed
	}
	return err
}

func (n *testNode) Permit(permitted bool) { n.permitted = permitted }

func (*testNode) LastSigned() privval.FilePVLastSignState { return privval.FilePVLastSignState{} }

// votes lets ten minutes pass, and reports whether the node can then sign a vote that the epoch takes.
func (n *testNode) votes() bool {
	n.book.Enter(n.epoch)
	for range 10 {
		n.now = n.now.Add(time.Minute)
		require.NoError(n.t, n.keeper.Step(n.now))
	}
	key := n.ring.For(n.epoch)
	if key == nil {
		return false
	}
	signature, err := key.Sign(n.epoch.VoteBytes(1, 0, nil))
	require.NoError(n.t, err)
	require.NotNil(n.t, n.epoch.CheckVote(&pb.Vote{Epoch: n.epoch.Number(), Height: 1, Signature: signature}))
	return true
}

// pin closes the epoch with the node's offer, and executes a block of the next.
func (n *testNode) pin() {
	require.NoError(n.t, n.epoch.CheckOffer(0, n.offer.GetKey()))
	n.executed += 100
	n.open(n.offer.Key)
	n.executed++
}

func TestTheSlotSurvivesLostAnswersAndRestarts(t *testing.T) {
	n := newWorld(t).newNode()
	n.lost = 15
	require.False(t, n.votes())
	require.False(t, n.permitted, "a precommit would spoil the slot")
	require.True(t, n.start(false).votes())
	require.True(t, n.permitted)
	require.Equal(t, consensus.SlotRound, n.offer.Key.Round)
	require.NoError(t, n.precommit(), "the signer still signs the next block")

	info, err := os.Stat(n.path)
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode().Perm())
}

func TestOfTwoNodesWithOneSignerOneVotes(t *testing.T) {
	w := newWorld(t)
	first, second := w.newNode(), w.newNode()
	require.True(t, first.votes())
	require.False(t, second.votes())

	fresh, err := second.book.Take(first.offer, w.executed, w.now)
	require.NoError(t, err)
	require.True(t, fresh)
	w.executed++
	require.False(t, second.votes())
	first.pin()
	require.False(t, second.votes())
	require.Nil(t, second.offer)

	require.False(t, second.start(true).votes(), "not before the next epoch")
	require.True(t, first.votes())
	second.pin()
	require.True(t, second.votes())
	require.False(t, first.votes())
	require.False(t, first.permitted)
	require.False(t, first.ring.CanSign())
}

func TestANodeThatMayNotVoteLeavesTheSlotToAnother(t *testing.T) {
	w := newWorld(t)
	barred := w.newNode()
	barred.barred = true
	require.False(t, barred.votes())
	require.True(t, w.newNode().votes())
}

func TestASignerThatWentOnUnderCometBFTGivesNoVoteAtThatHeight(t *testing.T) {
	for name, triedBefore := range map[string]bool{"a first swap": false, "a second try": true} {
		t.Run(name, func(t *testing.T) {
			n := newWorld(t).newNode()
			if triedBefore {
				require.True(t, n.votes())
			}
			require.NoError(t, n.precommit())
			require.False(t, n.start(false).votes())

			n.executed++
			require.Equal(t, triedBefore, n.votes())
			n.pin()
			require.True(t, n.votes())
		})
	}
}

func TestAKeyIsRenewedAndThenRetired(t *testing.T) {
	n := newWorld(t).newNode()
	require.True(t, n.votes())
	n.pin()
	n.offer, n.now = nil, n.now.Add(Lifetime-mostLeft-time.Hour)
	require.True(t, n.votes())
	require.Nil(t, n.offer)
	old, err := n.ring.Sign([]byte("seal"))
	require.NoError(t, err)

	n.now = n.now.Add(mostLeft - leastLeft + time.Hour)
	require.True(t, n.votes(), "with the old key, until the chain holds the new")
	require.NoError(t, n.precommit())
	owner := n.signer.Key.PubKey
	require.False(t, n.book.Retired(owner.Address(), old))

	n.pin()
	require.True(t, n.votes())
	require.True(t, n.book.Verify(owner, []byte("seal"), old))
	require.False(t, n.book.Verify(owner, []byte("other"), old))
	require.True(t, n.book.Retired(owner.Address(), old))
	require.Len(t, n.start(false).ring.keys, 1, "the old key is erased")
}

func TestABadOfferIsAFault(t *testing.T) {
	w := newWorld(t)
	n, other := w.newNode(), NewBook(chainID)
	require.True(t, n.votes())
	other.Enter(w.epoch)
	forged := *n.offer.Key
	forged.Expiry++
	for _, offer := range []*pb.VotingKeyOffer{{Epoch: 1}, {Epoch: 1, Seat: 1, Key: n.offer.Key}, {Epoch: 1, Key: &forged}} {
		_, err := other.Take(offer, w.executed, w.now)
		require.Error(t, err)
	}
	fresh, err := other.Take(&pb.VotingKeyOffer{Epoch: 2, Key: &forged}, w.executed, w.now)
	require.NoError(t, err, "it cannot be judged")
	require.False(t, fresh || other.HasOffers())
}

func TestTheFileKeepsOthersKeysAndRefusesDamage(t *testing.T) {
	first, second := newWorld(t).newNode(), newWorld(t).newNode()
	require.True(t, first.votes())
	second.path = first.path
	require.True(t, second.start(false).votes())
	require.True(t, first.start(false).votes())

	for text, want := range map[string]string{
		`{"version":2}`: "format version 2", `{"version":1,"keys":[null]}`: "key 0 is damaged", `{"version":1,"keys":[{}]}`: "key 0 is damaged", `{`: first.path,
	} {
		require.NoError(t, os.WriteFile(first.path, []byte(text), 0o600))
		_, err := OpenRing(first.path, chainID, first.signer.Key.PubKey)
		require.ErrorContains(t, err, want)
	}
}
