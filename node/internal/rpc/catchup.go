package rpc

import (
	"errors"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/rpc/core"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/comet"
)

// errCatchingUp has the text that clients know from CometBFT v0.39.
var errCatchingUp = errors.New("endpoint is closed while node is catching up")

// closeWhileCatchingUp refuses transactions during a sync. The routes of v0.38 do not ask for themselves.
func closeWhileCatchingUp(env *core.Environment) {
	if !comet.SetField(env, "MempoolReactor", env.ConsensusReactor) {
		env.Mempool = gatedMempool{env.Mempool, env.ConsensusReactor.WaitSync}
	}
}

type gatedMempool struct {
	mempool.Mempool
	catchingUp func() bool
}

func (g gatedMempool) CheckTx(tx types.Tx, answer func(*abci.ResponseCheckTx), info mempool.TxInfo) error {
	if g.catchingUp() {
		return errCatchingUp
	}
	return g.Mempool.CheckTx(tx, answer, info)
}
