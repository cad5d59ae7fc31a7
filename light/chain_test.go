package light_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/light"
	"github.com/linsbft/linsbft/node/portable"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// The test chain has one seat, whose power changes in every block. In pipelined mode a weak validator
// joins at weakAt, and stays off the committee. A strong one that never votes joins at strongAt, so
// the chain stops for good once it is seated: in compatible mode at once, else in epoch 4.
const (
	epochLength = 20
	weakAt      = 3
	strongAt    = 2*epochLength + 15
	// rejectedAt is where the application refuses a pipelined payload.
	rejectedAt = epochLength + 5
)

type app struct {
	abci.BaseApplication
	mode home.Mode
	key  []byte
}

func appHash(height int64) []byte {
	hash := sha256.Sum256(fmt.Append(nil, height))
	return hash[:]
}

func (a app) ProcessProposal(_ context.Context, r *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	if a.mode == home.Pipelined && r.Height == rejectedAt {
		return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}

// FinalizeBlock keeps the app hash of a height predictable.
func (a app) FinalizeBlock(_ context.Context, r *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	res := &abci.ResponseFinalizeBlock{AppHash: appHash(r.Height), TxResults: slices.Repeat([]*abci.ExecTxResult{{}}, len(r.Txs))}
	res.ValidatorUpdates = []abci.ValidatorUpdate{abci.Ed25519ValidatorUpdate(a.key, 10+r.Height)}
	if power := map[int64]int64{weakAt: 1, strongAt: 1000}[r.Height]; power > 1 || power > 0 && a.mode == home.Pipelined {
		res.ValidatorUpdates = append(res.ValidatorUpdates, abci.Ed25519ValidatorUpdate(ed25519.GenPrivKey().PubKey().Bytes(), power))
	}
	return res, nil
}

// chain is a real node whose chain has stopped, so that its answers no longer change.
type chain struct {
	tb      testing.TB
	genesis *light.Genesis
	socket  string
	client  *http.Client
	// last is the last height, and withTx one in epoch 2 that has a transaction and a threshold proof.
	last, withTx int64
}

func startChain(tb testing.TB, mode home.Mode) *chain {
	tb.Helper()
	dir, err := os.MkdirTemp("", "light")
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, os.RemoveAll(dir)) })
	conf, err := portable.LoadConfig(dir)
	require.NoError(tb, err)
	params := home.DefaultParams(mode)
	params.EpochLength, params.MaxValidators = epochLength, 1
	require.NoError(tb, home.Init(conf, params))
	c := &chain{tb: tb, socket: filepath.Join(dir, "rpc"), last: strongAt + 1}
	if mode == home.Pipelined {
		c.last = 3 * epochLength
	}
	c.genesis, err = light.LoadGenesis(conf.GenesisFile())
	require.NoError(tb, err)
	c.client = &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", c.socket)
	}}}
	conf.RPC.ListenAddress, conf.P2P.ListenAddress, conf.P2P.PexReactor = "unix://"+c.socket, "tcp://127.0.0.1:0", false
	conf.Consensus.TimeoutCommit = 20 * time.Millisecond

	started, ended := make(chan portable.Client, 1), make(chan error, 1)
	application := app{mode: mode, key: c.genesis.Doc.Validators[0].PubKey.Bytes()}
	go func() {
		ended <- portable.Run(tb.Context(), conf, portable.WithApplication(application), portable.WithStarted(func(c portable.Client) { started <- c }))
	}()
	select {
	case err := <-ended:
		tb.Fatalf("the node ended: %v", err)
	case client := <-started:
		tb.Cleanup(func() { require.NoError(tb, <-ended) })
		c.feedUntilStopped(client)
	}
	return c
}

func (c *chain) feedUntilStopped(client portable.Client) {
	sent := 0
	require.Eventually(c.tb, func() bool {
		sent++
		_, _ = client.BroadcastTxAsync(c.tb.Context(), fmt.Appendf(nil, "tx%d", sent)) // one that is lost does no harm
		var epoch rpcresult.Epoch
		return unwrap(c.raw("/epoch"), &epoch) == nil && epoch.Epoch == 4
	}, 2*time.Minute, 5*time.Millisecond, "the chain did not reach epoch 4")
	for height := int64(2*epochLength - 2); height > rejectedAt && c.withTx == 0; height-- {
		if len(c.block(height).Txs) > 0 && c.proofs(height).Certificate == "threshold" {
			c.withTx = height
		}
	}
	require.NotZero(c.tb, c.withTx, "no block of epoch 2 has a transaction and a threshold proof")
}

func (c *chain) raw(route string) []byte {
	response, err := c.client.Get("http://node" + route)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body) // a short answer fails to decode
	return body
}

func unwrap[T any](body []byte, into *T) error {
	var envelope struct{ Result json.RawMessage }
	if err := json.Unmarshal(body, &envelope); err != nil {
		return err
	}
	return cmtjson.Unmarshal(envelope.Result, into)
}

func answer[T any](c *chain, format string, number int64) *T {
	result := new(T)
	body := c.raw(fmt.Sprintf(format, number))
	require.NoError(c.tb, unwrap(body, result), "%s", body)
	return result
}

func (c *chain) block(height int64) *types.Block {
	return answer[results.ResultBlock](c, "/block?height=%d", height).Block
}

func (c *chain) proofs(height int64) *rpcresult.FinalityProof {
	return answer[rpcresult.FinalityProof](c, "/finality_proof?height=%d", height)
}

func (c *chain) epoch(number int64) *rpcresult.Epoch {
	return answer[rpcresult.Epoch](c, "/epoch?number=%d", number)
}

func (c *chain) record(number int64) *pb.EpochRecord {
	record := &pb.EpochRecord{}
	require.NoError(c.tb, record.Unmarshal(c.epoch(number).Record))
	return record
}

func (c *chain) trustIn(height int64) light.Trust {
	return light.Trust{Height: height, Hash: c.block(height).Hash()}
}

// lie changes the answer to a request.
type lie func(route string, body []byte) []byte

// serve returns the address of a server that passes on the node's answers after the lies.
func (c *chain) serve(tb testing.TB, lies ...lie) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := c.raw(r.RequestURI)
		for _, change := range lies {
			body = change(r.RequestURI, body)
		}
		_, _ = w.Write(body) // the client may have left
	}))
	tb.Cleanup(server.Close)
	return server.URL
}

func (c *chain) verify(t *testing.T, trust light.Trust, height int64, lies ...lie) (*light.Block, error) {
	client, err := light.New(t.Context(), light.Config{Genesis: c.genesis, Servers: []string{c.serve(t, lies...)}, Trust: trust})
	if err != nil {
		return nil, err
	}
	return client.Verify(t.Context(), height)
}

// edit changes the results of the routes that start with prefix.
func edit[T any](prefix string, change func(*T)) lie {
	return func(route string, body []byte) []byte {
		var result T
		if !strings.HasPrefix(route, prefix) || unwrap(body, &result) != nil {
			return body
		}
		change(&result)
		return fmt.Appendf(nil, `{"result":%s}`, must(cmtjson.Marshal(result)))
	}
}

func must(encoded []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return encoded
}

func editProofs(change func(*rpcresult.FinalityProof)) lie { return edit("/finality_proof", change) }

var hideConfirmation = editProofs(func(p *rpcresult.FinalityProof) { p.Execution = nil })

// editProof changes both proofs of a height.
func editProof(change func(*pb.FinalityProof)) lie {
	return editProofs(func(p *rpcresult.FinalityProof) {
		for _, encoded := range []*[]byte{&p.Proof, &p.Execution} {
			if proof := (&pb.FinalityProof{}); len(*encoded) > 0 && proof.Unmarshal(*encoded) == nil {
				change(proof)
				*encoded = must(proof.Marshal())
			}
		}
	})
}

func editRecord(number int, change func(*pb.EpochRecord)) lie {
	return edit(fmt.Sprintf("/epoch?number=%d", number), func(e *rpcresult.Epoch) {
		if record := (&pb.EpochRecord{}); record.Unmarshal(e.Record) == nil {
			change(record)
			e.Record = must(record.Marshal())
		}
	})
}

// editBlock keeps the block's header in step with its transactions.
func editBlock(change func(*types.Block)) lie {
	return edit("/block?", func(r *results.ResultBlock) {
		change(r.Block)
		r.Block.DataHash = r.Block.Txs.Hash()
	})
}
