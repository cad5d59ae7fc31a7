package executor

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// imported is a driver that has executed height 1 already.
type imported struct{ got chain.Final }

func (*imported) Progress() *chain.Progress { return &chain.Progress{Height: 1} }

func (d *imported) Execute(_ context.Context, f chain.Final) error {
	d.got = f
	return nil
}

func (*imported) Foresee([]byte) {}

type oneBlock struct {
	Chain
	final consensus.Final
}

func (c oneBlock) Final(uint64) (consensus.Final, error) { return c.final, nil }

func TestTheDriverGetsThePayloadOfABlockThatItImported(t *testing.T) {
	payload, err := chain.NewPayload(&pb.Payload{Txs: [][]byte{[]byte("tx")}}, nil)
	require.NoError(t, err)
	header := &pb.Header{Height: 1, PayloadHeight: 1, PayloadHash: payload.Hash}
	final := consensus.Final{Block: &pb.Block{Header: header}, Proof: &pb.FinalityProof{Header: header}}
	driver := &imported{}
	pool := payloads.NewPool(payloads.Config{Progress: driver.Progress})
	pool.Keep(header, payload)
	pool.MarkFinal([]consensus.Final{final})
	pool.Prune(1, 1)

	e := New(Config{Driver: driver, Chain: oneBlock{final: final}, Payloads: pool})
	require.NoError(t, e.executeBlock(t.Context(), 1))
	require.Equal(t, payload, driver.got.Payload)
}
