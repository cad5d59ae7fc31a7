package evmapp

import (
	"context"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/ethereum/go-ethereum/core"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/execute"
	"github.com/linsbft/linsbft/evmapp/internal/pool"
	"github.com/linsbft/linsbft/evmapp/internal/staking"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

// Result codes. A transaction that ran has code 0, even if it reverted. With
// any other code it changed nothing, and the engine lets it be submitted again.
const (
	codeMalformed   = 1 // no block can ever execute it
	codeRefused     = 2 // by the pool
	codeSkipped     = 3 // by a block
	codeUnsupported = 4
)

// decided is a height that has been executed but not committed.
type decided struct {
	height   uint64
	block    *chain.Block // nil if the height changed nothing
	executed []txcodec.Tx
	skipped  []pool.Skip
}

// Info reports the last committed height, from which the engine replays.
func (app *App) Info(context.Context, *abci.RequestInfo) (*abci.ResponseInfo, error) {
	info := &abci.ResponseInfo{Data: "evmapp"}
	_, err := use(app, func(n *node) (struct{}, error) {
		if head, height := n.chain.Head(); height > 0 {
			info.LastBlockHeight, info.LastBlockAppHash = int64(height), n.chain.AppHash(head.Hash())
		}
		return struct{}{}, nil
	})
	if err != nil && !errors.Is(err, errNoChain) {
		return nil, err
	}
	return info, nil
}

// Query refuses everything: the state is read through Ethereum's JSON-RPC.
func (*App) Query(context.Context, *abci.RequestQuery) (*abci.ResponseQuery, error) {
	return &abci.ResponseQuery{Code: codeUnsupported, Log: "use Ethereum JSON-RPC to read this chain"}, nil
}

// InitChain makes the chain from the genesis file's app_state, which also
// names the validators. It sets the engine's max_gas to the block gas limit.
func (app *App) InitChain(_ context.Context, req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	genesis, validators, err := buildGenesis(req)
	if err != nil {
		return nil, fmt.Errorf("invalid genesis: %w", err)
	}
	app.mu.Lock()
	defer app.mu.Unlock()
	hash, err := app.ensureChain(genesis)
	if err != nil {
		return nil, err
	}
	block := &cmtproto.BlockParams{MaxBytes: req.ConsensusParams.Block.MaxBytes, MaxGas: int64(genesis.GasLimit)}
	return &abci.ResponseInitChain{
		ConsensusParams: &cmtproto.ConsensusParams{Block: block},
		Validators:      staking.Updates(nil, validators),
		AppHash:         hash,
	}, nil
}

// ensureChain returns the genesis app hash. The chain may exist already,
// because an engine repeats InitChain until the first height is committed.
func (app *App) ensureChain(genesis *core.Genesis) ([]byte, error) {
	if app.closed {
		return nil, errClosed
	}
	if app.node == nil {
		if err := app.abandonRestore(); err != nil {
			return nil, err
		}
		if err := chain.Create(app.dir, genesis); err != nil {
			return nil, fmt.Errorf("creating the chain: %w", err)
		}
		if err := app.openChain(); err != nil {
			return nil, err
		}
	}
	head, height := app.node.chain.Head()
	if height > 0 {
		return nil, fmt.Errorf("InitChain was called on a chain at height %d", height)
	}
	if head.Hash() != genesis.ToBlock().Hash() {
		return nil, fmt.Errorf("%s was made from another genesis; delete it to start again", app.dir)
	}
	return app.node.chain.AppHash(head.Hash()), nil
}

// ProcessProposal accepts every block. FinalizeBlock skips what cannot execute,
// whereas a rejection would cost the block's valid transactions too.
func (*App) ProcessProposal(context.Context, *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}

// ExtendVote adds nothing to votes.
func (*App) ExtendVote(context.Context, *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	return &abci.ResponseExtendVote{}, nil
}

// VerifyVoteExtension accepts only the empty extension.
func (*App) VerifyVoteExtension(_ context.Context, req *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	if len(req.VoteExtension) > 0 {
		return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_REJECT}, nil
	}
	return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_ACCEPT}, nil
}

// FinalizeBlock executes a height. It stores nothing, so an engine that
// restarts before Commit may call it again.
func (app *App) FinalizeBlock(_ context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return use(app, func(n *node) (*abci.ResponseFinalizeBlock, error) { return n.finalize(req) })
}

func (n *node) finalize(req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	n.blockMu.Lock()
	defer n.blockMu.Unlock()
	n.decided = nil
	head, last := n.chain.Head()
	// The first height is the genesis file's initial_height, whatever that is.
	if req.Height < 1 || last > 0 && uint64(req.Height) != last+1 {
		return nil, fmt.Errorf("asked to execute height %d after height %d", req.Height, last)
	}
	in := inputOf(req)
	results := make([]*abci.ExecTxResult, len(req.Txs))
	var places []int // of in.Txs in req.Txs
	txs, errs := n.decoder.DecodeAll(req.Txs)
	for i, err := range errs {
		if err != nil {
			results[i] = &abci.ExecTxResult{Code: codeMalformed, Log: err.Error()}
			continue
		}
		in.Txs, places = append(in.Txs, txs[i]), append(places, i)
	}
	result, err := execute.Run(n.chain, in)
	if err != nil {
		return nil, fmt.Errorf("executing height %d: %w", req.Height, err)
	}

	n.decided = &decided{height: in.Height, block: result.Block}
	for i, outcome := range result.Outcomes {
		results[places[i]] = n.decided.record(in.Txs[i], outcome)
	}
	hash := head.Hash()
	if result.Block != nil {
		hash = result.Block.Hash()
	}
	return &abci.ResponseFinalizeBlock{TxResults: results, ValidatorUpdates: result.Updates, AppHash: n.chain.AppHash(hash)}, nil
}

func inputOf(req *abci.RequestFinalizeBlock) execute.Input {
	in := execute.Input{Height: uint64(req.Height), TimeSeconds: uint64(max(0, req.Time.Unix())), Proposer: req.ProposerAddress}
	for _, misbehavior := range req.Misbehavior {
		if address := misbehavior.Validator.Address; len(address) == crypto.AddressSize {
			in.Offenders = append(in.Offenders, address)
		}
	}
	return in
}

func (d *decided) record(tx txcodec.Tx, outcome execute.Outcome) *abci.ExecTxResult {
	if outcome.Skipped != nil {
		d.skipped = append(d.skipped, pool.Skip{Tx: tx, Reason: outcome.Skipped})
		return &abci.ExecTxResult{Code: codeSkipped, Log: outcome.Skipped.Error()}
	}
	d.executed = append(d.executed, tx)
	return &abci.ExecTxResult{GasWanted: int64(tx.Gas()), GasUsed: int64(outcome.GasUsed)}
}

// Commit makes the last FinalizeBlock durable, and only then visible.
func (app *App) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return use(app, func(n *node) (*abci.ResponseCommit, error) {
		n.blockMu.Lock()
		defer n.blockMu.Unlock()
		d := n.decided
		if d == nil {
			return nil, errors.New("Commit was called without FinalizeBlock")
		}
		n.decided = nil
		var err error
		if d.block == nil {
			err = n.chain.CommitIdle(d.height)
		} else {
			err = n.chain.Commit(d.height, d.block)
		}
		if err != nil {
			return nil, err
		}
		n.pool.Committed(d.executed, d.skipped)
		app.snapshotIfDue(n)
		return &abci.ResponseCommit{}, nil
	})
}
