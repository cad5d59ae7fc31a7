package app

import (
	"bytes"
	"context"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/proxy"
)

// Pipelined returns the consensus connection as pipelined mode uses it.
func Pipelined(c *Conns) proxy.AppConnConsensus {
	if c.kvstore {
		return allSigned{colonsRewritten{c.Consensus}}
	}
	return allSigned{c.Consensus}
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
