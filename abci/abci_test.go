package abci

import (
	"path/filepath"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// quiet is a mempool with no transactions, and a courier with no peers.
type quiet struct{ mempool.NopMempool }

func (*quiet) Select(int64, int64, map[types.TxKey]struct{}) (types.Txs, []types.TxKey) {
	return nil, nil
}
func (*quiet) Held([]types.TxKey) types.Txs             { return nil }
func (*quiet) HasPending(map[types.TxKey]struct{}) bool { return false }
func (*quiet) SendPrecommit(_, _ []byte)                {}
func (*quiet) BroadcastCommit([]byte)                   {}
func (*quiet) RequestCommit(int64)                      {}

func TestTheDeprecatedDriverStillCommitsABlock(t *testing.T) {
	dir, blockDB := t.TempDir(), dbm.NewMemDB()
	key := privval.GenFilePV(filepath.Join(dir, "key"), filepath.Join(dir, "state"))
	genesis := &types.GenesisDoc{ChainID: "front", Validators: []types.GenesisValidator{{PubKey: key.Key.PubKey, Power: 10}}}
	require.NoError(t, genesis.ValidateAndComplete())
	conns, err := Connect(t.Context(), Target{Address: "kvstore"}, proxy.NopMetrics(), log.NewNopLogger(), func(error) {})
	require.NoError(t, err)
	defer conns.Close()
	blocks := store.NewBlockStore(blockDB)
	d := NewDriver(Config{
		EpochLength: 10, MaxValidators: 10, Genesis: genesis, Consensus: cfg.DefaultConsensusConfig(), Validator: key, Conns: conns,
		States: sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{}), Blocks: blocks, BlockDB: blockDB,
		CometEvidence: sm.EmptyEvidencePool{}, Events: types.NopEventBus{}, Metrics: sm.NopMetrics(), Logger: log.NewNopLogger(),
	})
	require.NoError(t, d.Handshake(t.Context()))
	require.NoError(t, d.Attach(&quiet{}, &quiet{}))
	record, err := d.OriginRecord("params")
	require.NoError(t, err)
	epoch, err := consensus.NewEpoch(consensus.Chain{ID: "front", Scheme: consensus.BLS{}}, record)
	require.NoError(t, err)

	branch := &Branch{Status: consensus.Status{Epoch: epoch, Final: epoch.Opening(), Tip: epoch.Opening()}, Complete: true}
	due, _ := d.Due(time.Now(), branch)
	require.True(t, due)
	content, payload, err := d.Build(t.Context(), branch)
	require.NoError(t, err)
	header := &pb.Header{
		Epoch: 1, Height: 1, Proposer: key.GetAddress(), Seed: epoch.Opening().Seed, PayloadHash: content.PayloadHash, PayloadHeight: 1,
	}
	require.NoError(t, d.Judge(t.Context(), branch, header, payload))
	proof := &pb.FinalityProof{Header: header, Certificate: &pb.Certificate{}}
	require.NoError(t, d.Execute(t.Context(), FinalBlock{Proof: proof, Epoch: epoch, Payload: payload}))

	require.EqualValues(t, 1, d.Progress().Height)
	require.EqualValues(t, 1, key.LastSignState.Height)
	stored, err := PayloadOf(blocks.LoadBlock(1), true)
	require.NoError(t, err)
	require.Equal(t, payload.Hash, stored.Hash)
	commit, err := CommitOf(blocks, 1)
	require.NoError(t, err)
	require.NotEmpty(t, commit)
	_, found, err := StoredOrigin(blockDB, d.Progress().State)
	require.NoError(t, err)
	require.True(t, found)
}
