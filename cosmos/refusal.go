package cosmos

import (
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
)

// refusingApp is the application as the engine sees it. An SDK application stops its node, at an
// upgrade or at the halt time, by failing FinalizeBlock.
type refusingApp struct {
	servertypes.ABCI
	engine *engine
}

// FinalizeBlock holds a failure back for a while. Every node fails at the same block, and one
// that left at once could take with it the commit that its peers need to get there too.
// Only the halt time then ends the node without an error: cosmovisor needs one to look for an upgrade.
func (a refusingApp) FinalizeBlock(block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	results, err := a.ABCI.FinalizeBlock(block)
	if err == nil {
		return results, nil
	}
	e := a.engine
	if haltTime := e.sdk.Viper.GetInt64(server.FlagHaltTime); haltTime > 0 && block.Time.Unix() >= haltTime {
		e.sdk.Logger.Info("Reached the halt time, and did not execute this block", "height", block.Height, "time", block.Time)
		defer e.stop()
	} else {
		e.sdk.Logger.Error("The application failed to execute a block, so the node stops", "height", block.Height, "err", err)
	}
	if e.hasServed() {
		select {
		case <-time.After(e.conf.Consensus.TimeoutPropose):
		case <-e.ctx.Done():
		}
	}
	return nil, err
}
