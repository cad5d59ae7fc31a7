package abci

import (
	"bytes"
	"context"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/proxy"
)

// consensusConn returns the consensus connection as the mode uses it.
func (d *Driver) consensusConn() proxy.AppConnConsensus {
	conn := d.cfg.Conns.Consensus
	if !d.cfg.Pipelined {
		return conn
	}
	if d.cfg.Conns.kvstore {
		conn = colonsRewritten{conn}
	}
	return allSigned{conn}
}

// allSigned tells the application that every validator signed the last block. A
// threshold certificate does not say who did, and a guess would get honest ones jailed.
type allSigned struct{ proxy.AppConnConsensus }

func markSigned(info abcitypes.CommitInfo) {
	for i := range info.Votes {
		info.Votes[i].BlockIdFlag = cmtproto.BlockIDFlagCommit
	}
}

func (c allSigned) ProcessProposal(ctx context.Context, r *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	markSigned(r.ProposedLastCommit)
	return c.AppConnConsensus.ProcessProposal(ctx, r)
}

func (c allSigned) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	markSigned(r.DecidedLastCommit)
	return c.AppConnConsensus.FinalizeBlock(ctx, r)
}

// colonsRewritten does for the built-in kvstore what its PrepareProposal would
// have done. It admits "key:value", and panics in Commit unless that has become "key=value".
type colonsRewritten struct{ proxy.AppConnConsensus }

func (c colonsRewritten) FinalizeBlock(ctx context.Context, r *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	for i, tx := range r.Txs {
		if !bytes.ContainsRune(tx, '=') {
			r.Txs[i] = bytes.Replace(tx, []byte(":"), []byte("="), 1)
		}
	}
	return c.AppConnConsensus.FinalizeBlock(ctx, r)
}
