package node_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	"github.com/cometbft/cometbft/crypto/encoding"
	"github.com/cometbft/cometbft/libs/log"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/rpc/jsonrpc/client"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/node"
)

// layBrisk is layCluster for tests that leave leaders out, and so wait for many time-outs.
func layBrisk(t *testing.T, params home.Params, powers ...int64) *cluster {
	c := layCluster(t, params, powers...)
	for _, conf := range c.confs {
		conf.Consensus.TimeoutPropose = 200 * time.Millisecond
	}
	return c
}

// serveRPC gives a node that has not started a socket, and returns a way to call it.
func (c *cluster) serveRPC(i int) func(route string, params map[string]any, into any) {
	dir, err := os.MkdirTemp("", "rpc")
	require.NoError(c.t, err)
	c.t.Cleanup(func() { require.NoError(c.t, os.RemoveAll(dir)) })
	c.confs[i].RPC.ListenAddress = "unix://" + filepath.Join(dir, "s")
	caller, err := client.New(c.confs[i].RPC.ListenAddress)
	require.NoError(c.t, err)
	return func(route string, params map[string]any, into any) {
		_, err := caller.Call(c.t.Context(), route, params, into)
		require.NoError(c.t, err)
	}
}

func (c *cluster) setPower(through, of int, power int64) int64 {
	key, err := home.LoadValidator(c.confs[of])
	require.NoError(c.t, err)
	encoded, err := encoding.PubKeyToProto(key.Key.PubKey)
	require.NoError(c.t, err)
	return c.commitTx(through, kvstore.MakeValSetChangeTx(encoded, power))
}

// passHeight commits transactions through node 0 until one is in a later block.
func (c *cluster) passHeight(height int64) {
	for i := 0; c.commit(0, fmt.Sprint("past", height, "-", i)) <= height; i++ {
		continue
	}
}

func votingPowers(epoch rpcresult.Epoch) (powers []int64) {
	for _, m := range epoch.Committee {
		powers = append(powers, m.VotingPower)
	}
	return powers
}

func TestHalfTheSeatsWithMostOfTheStakeGoOn(t *testing.T) {
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			c := layBrisk(t, home.DefaultParams(mode), 60, 38, 1, 1)
			call := c.serveRPC(0)
			c.start(0, 1)
			c.passHeight(c.setPower(0, 1, 39) + 14)
			c.stops[1]()
			c.start(1, 2)
			c.commit(0, "needs-node-1")
			c.awaitKey(2, "needs-node-1")

			var epoch rpcresult.Epoch
			call("epoch", nil, &epoch)
			rules := rpcresult.Rules{Version: 2, Voting: "stake", LeaderWeighting: "stake", Certificates: "threshold"}
			require.Equal(t, rules, epoch.Rules)
			require.Equal(t, []int64{60, 39, 1, 1}, votingPowers(epoch))
			require.Equal(t, []int64{101, 68, 2, 2}, []int64{epoch.TotalPower, epoch.NeededPower, int64(epoch.Quorum), int64(epoch.OriginVersion)})
			require.True(t, epoch.KeyHolds)
			require.Greater(t, epoch.Threshold, epoch.Committee[0].Shares)
			var status struct {
				LinSBFT rpcresult.Standing `json:"linsbft"`
			}
			call("status", nil, &status)
			require.Equal(t, rules, status.LinSBFT.Rules)
			require.Equal(t, []int64{60, 68}, []int64{status.LinSBFT.VotingPower, status.LinSBFT.NeededPower})
		})
	}
}

func TestANodeResumesWithPowersThatChangedWithinTheEpoch(t *testing.T) {
	c := layBrisk(t, home.DefaultParams(home.Compatible), 60, 38, 1, 1)
	genesis, err := home.LoadGenesis(c.confs[0].GenesisFile())
	require.NoError(t, err)
	params := genesis.Params
	params.EpochLength = 10_000
	genesis = home.NewGenesis("cluster", genesis.Doc.Validators, params)
	for _, conf := range c.confs {
		require.NoError(t, genesis.Save(conf.GenesisFile()))
	}
	call := c.serveRPC(1)
	c.start(0, 1)
	c.passHeight(c.setPower(0, 1, 39) + 3)
	c.stops[1]()
	c.start(1)
	height := c.commit(1, "needs-node-1")

	var epoch rpcresult.Epoch
	call("epoch", nil, &epoch)
	require.Equal(t, []int64{1, 38}, []int64{int64(epoch.Epoch), epoch.Committee[1].Power})
	require.Equal(t, []int64{60, 39, 1, 1}, votingPowers(epoch))
	var proof rpcresult.FinalityProof
	call("finality_proof", map[string]any{"height": height - 1}, &proof)
	require.Equal(t, []int64{60, 39, 1, 1}, proof.Powers)
	require.EqualValues(t, 2, proof.Version)
}

func TestAVersion1ChainUpgradesKeepsItsSeatsAndIsSyncedWhole(t *testing.T) {
	params := home.DefaultParams(home.Pipelined)
	params.Voting, params.LeaderWeighting, params.Certificates = "", home.WeightEven, ""
	c := layBrisk(t, params, 97, 1, 1, 1)
	call := c.serveRPC(0)
	c.start(1, 2, 3)
	for i := 0; c.commit(1, fmt.Sprint("early", i)) < 14; i++ {
		continue
	}
	c.start(0)
	c.commit(1, "late")
	c.awaitKey(0, "late")
	var first, now rpcresult.Epoch
	call("epoch", map[string]any{"number": uint64(1)}, &first)
	call("epoch", nil, &now)
	require.Equal(t, rpcresult.Rules{Version: 1, Voting: "seats", LeaderWeighting: "even", Certificates: "threshold"}, first.Rules)
	require.Equal(t, rpcresult.Rules{Version: 2, Voting: "seats", LeaderWeighting: "even", Certificates: "threshold"}, now.Rules)
	require.Equal(t, []int64{1, 1, 1, 1}, votingPowers(now))
	require.Equal(t, []int{3, 1}, []int{now.Quorum, int(now.OriginVersion)})
}

// logWatch is a log that can be waited on.
type logWatch struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logWatch) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (c *cluster) watchLog() (await func(text string)) {
	l := &logWatch{}
	c.options = append(c.options, node.WithLogger(log.NewFilter(log.NewTMLogger(l), log.AllowError())))
	return func(text string) {
		require.Eventually(c.t, func() bool {
			l.mu.Lock()
			defer l.mu.Unlock()
			return bytes.Contains(l.text.Bytes(), []byte(text))
		}, 2*time.Minute, 20*time.Millisecond, text)
	}
}

func TestAJournalIsMissedWithoutADKGAndNotTakenFromAnother(t *testing.T) {
	c := layBrisk(t, home.DefaultParams(home.Compatible), 1, 1, 1, 1)
	c.options = []node.Option{node.WithCertificates("listed")}
	call, await := c.serveRPC(0), c.watchLog()
	c.start(0, 1, 2)
	c.passHeight(4)
	var epoch rpcresult.Epoch
	call("epoch", nil, &epoch)
	require.Equal(t, "listed", epoch.Rules.Certificates)
	c.stops[1]()
	c.stops[2]()

	journal := func(i int) string { return filepath.Join(home.DataDir(c.confs[i]), "origin-0", "journal") }
	foreign, err := os.ReadFile(journal(1))
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(journal(2), foreign, 0o600))
	err = node.Run(t.Context(), c.confs[2], node.WithApplication(kvstore.NewInMemoryApplication()))
	require.ErrorContains(t, err, "the voting state belongs to another validator")
	require.NoError(t, os.Remove(journal(2)))
	c.start(2)
	await("Not voting: this key has signed on this chain")
}

// CometBFT stopped just after one validator precommitted a block that nobody has any more.
func TestALockFromCometBFTIsWeighedByStake(t *testing.T) {
	lockedCluster := func(t *testing.T, power int64) *cluster {
		c := layBrisk(t, home.DefaultParams(home.Compatible), power, 20, 20, 20)
		key, err := home.LoadValidator(c.confs[0])
		require.NoError(t, err)
		hash := bytes.Repeat([]byte{9}, 32)
		vote := types.Vote{Type: cmtproto.PrecommitType, Height: 1, BlockID: types.BlockID{Hash: hash, PartSetHeader: types.PartSetHeader{Total: 1, Hash: hash}}}
		require.NoError(t, key.SignVote("cluster", vote.ToProto()))
		return c
	}
	t.Run("under a third", func(t *testing.T) {
		c := lockedCluster(t, 29)
		c.start(0, 1, 2, 3)
		c.commit(1, "goes-on")
	})
	t.Run("a third or more", func(t *testing.T) {
		c := lockedCluster(t, 40)
		await := c.watchLog()
		c.start(0, 1, 2, 3)
		await("The chain is stalled")
		for i, conf := range c.confs {
			c.stops[i]()
			key, err := home.LoadValidator(conf)
			require.NoError(t, err)
			require.Zero(t, key.LastSignState.Round, "a signature in a high round would bar the way back to CometBFT")
		}
	})
}
