package portable

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func loneValidator(t *testing.T) *cfg.Config {
	conf, err := Init(t.TempDir(), Compatible)
	require.NoError(t, err)
	conf.RPC.ListenAddress, conf.P2P.ListenAddress, conf.Consensus.TimeoutCommit = "", "tcp://127.0.0.1:0", 10*time.Millisecond
	conf.RPC.TimeoutBroadcastTxCommit = 2 * time.Minute
	return conf
}

// serve runs a node until the test ends, and returns once it takes transactions.
func serve(t *testing.T, conf *cfg.Config) (client rpcclient.Client) {
	ctx, stop := context.WithCancel(context.Background())
	started, ended := make(chan rpcclient.Client, 1), make(chan error, 1)
	go func() {
		ended <- Run(ctx, conf, WithApplication(kvstore.NewInMemoryApplication()), WithLocalClient(func(c rpcclient.Client) { started <- c }))
	}()
	select {
	case client = <-started:
	case err := <-ended:
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stop()
		assert.NoError(t, <-ended)
		assert.False(t, client.IsRunning())
	})
	require.Eventually(t, func() bool {
		status, err := client.Status(ctx)
		return err == nil && !status.SyncInfo.CatchingUp && status.SyncInfo.LatestBlockHeight > 0
	}, 2*time.Minute, 10*time.Millisecond)
	return client
}

func next(t *testing.T, events <-chan coretypes.ResultEvent) types.TMEventData {
	select {
	case event := <-events:
		return event.Data
	case <-time.After(2 * time.Minute):
		require.FailNow(t, "no event came")
		return nil
	}
}

func TestTheLocalClientFollowsATransaction(t *testing.T) {
	client, ctx, tx := serve(t, loneValidator(t)), t.Context(), types.Tx("name=satoshi")
	events, err := client.Subscribe(ctx, "test", "tm.event='Tx'")
	require.NoError(t, err)
	_, err = client.BroadcastTxSync(ctx, tx)
	require.NoError(t, err)
	height := next(t, events).(types.EventDataTx).Height

	found, err := client.TxSearch(ctx, "app.key='name'", true, nil, nil, "asc")
	require.NoError(t, err)
	require.Len(t, found.Txs, 1)
	block, err := client.Block(ctx, &height)
	require.NoError(t, err)
	require.NoError(t, found.Txs[0].Proof.Validate(block.Block.DataHash))
	commit, err := client.Commit(ctx, &height)
	require.NoError(t, err)
	validators, err := client.Validators(ctx, &height, nil, nil)
	require.NoError(t, err)
	require.NoError(t, types.NewValidatorSet(validators.Validators).VerifyCommit(block.Block.ChainID, block.BlockID, height, commit.Commit))
	state, err := client.ConsensusState(ctx)
	require.NoError(t, err)
	require.Contains(t, string(state.RoundState), `"linsbft"`)

	require.NoError(t, client.Unsubscribe(ctx, "test", "tm.event='Tx'"))
	require.Error(t, client.UnsubscribeAll(ctx, "test"))
	_, err = client.Subscribe(ctx, "test", "tm.event=")
	require.ErrorContains(t, err, "the query")
}

func TestSixtyValidatorsRunWithSmallBlocks(t *testing.T) {
	conf := loneValidator(t)
	key, err := home.LoadValidator(conf)
	require.NoError(t, err)
	validators := []types.GenesisValidator{{PubKey: key.Key.PubKey, Power: 1e9}}
	for range 59 {
		validators = append(validators, types.GenesisValidator{PubKey: ed25519.GenPrivKey().PubKey(), Power: 1})
	}
	genesis := home.NewGenesis("small", validators, home.DefaultParams(home.Compatible))
	genesis.Doc.ConsensusParams.Block.MaxBytes, genesis.Doc.ConsensusParams.Evidence.MaxBytes = 200_000, 50_000
	require.NoError(t, genesis.Save(conf.GenesisFile()))

	client := serve(t, conf)
	result, err := client.BroadcastTxCommit(t.Context(), types.Tx("k="+strings.Repeat("v", 192_603)))
	require.NoError(t, err)
	require.Positive(t, result.Height)
	_, err = client.BroadcastTxSync(t.Context(), types.Tx("k="+strings.Repeat("v", 192_604)))
	require.ErrorContains(t, err, "too big")
}
