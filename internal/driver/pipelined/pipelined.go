// Package pipelined puts a payload of transactions in every block, and derives the CometBFT
// block at execution. It reaches the application and the stores through the executor only.
package pipelined

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/charges"
	"github.com/linsbft/linsbft/internal/driver/execution"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/driver/schedule"
	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// culpritsPerBlock bounds the search after a rejection. Any others are found after the next.
const culpritsPerBlock = 4

// Mempool is what this mode needs of a mempool.
type Mempool interface {
	Select(maxBytes, maxGas int64, inFlight map[types.TxKey]struct{}) (types.Txs, []types.TxKey)
	Held(keys []types.TxKey) types.Txs
	RemoveTxByKey(key types.TxKey) error
}

// sparingMempool leaves peers' transactions unchecked until this node is about to lead.
type sparingMempool interface {
	AwaitLeadersChecks()
}

// Mode builds, judges and executes payloads. It has no state of its own.
type Mode struct {
	Bounds   *schedule.Bounds
	Executor *execution.Executor
	Charges  *charges.Pool
	Mempool  Mempool
	Logger   log.Logger
}

// Build returns the payload for a child of the branch.
func (m Mode) Build(_ context.Context, b *chain.Branch, p *chain.Progress) (*chain.Payload, error) {
	list := m.Charges.Pick(b, p)
	txs, keys := m.Mempool.Select(txRoom(p.State, list), p.State.ConsensusParams.Block.MaxGas, chain.InFlightKeys(b))
	if len(txs) > limits.MaxTxs {
		txs, keys = txs[:limits.MaxTxs], keys[:min(len(keys), limits.MaxTxs)]
	}
	return chain.NewPayload(&pb.Payload{Txs: txs.ToSliceOfBytes(), Charges: list}, keys)
}

func txRoom(state sm.State, list []*pb.Charge) int64 {
	return max(0, chain.Room(state)-charges.SizeOf(charges.Mirrors(list)))
}

// Judge decides whether to vote for a payload.
func (m Mode) Judge(ctx context.Context, b *chain.Branch, header *pb.Header, payload *chain.Payload) error {
	executed := max(header.Execution.GetHeight(), b.Epoch.Opening().PayloadHeight)
	p, err := m.Executor.Await(ctx, executed)
	switch {
	case err != nil:
		return err
	case m.Bounds.EpochOver(b, p):
		return chain.Rejected(errors.New("the epoch is over"))
	case header.PayloadHeight-executed > schedule.MaxLag:
		return chain.Rejected(fmt.Errorf("height %d is too far ahead of execution at %d", header.PayloadHeight, executed))
	case len(header.PowerChanges) > 0:
		return chain.Rejected(errors.New("the block changes powers, which are fixed for an epoch"))
	case len(payload.Frame) > 0:
		return chain.Rejected(errors.New("the payload holds a CometBFT block"))
	}
	// Judge by what the leader had executed: limits may have changed since, and evidence expired.
	p = m.Executor.ProgressAt(executed)
	if err := m.Charges.Check(b, p, payload.Charges); err != nil {
		return chain.Rejected(err)
	}
	if size, room := types.ComputeProtoSizeForTxs(types.ToTxs(payload.Txs)), txRoom(p.State, payload.Charges); size > room {
		return chain.Rejected(fmt.Errorf("%d bytes of transactions, where %d fit", size, room))
	}
	return chain.Rejected(limits.CheckPayload(payload.Payload))
}

// Execute applies a final payload.
func (m Mode) Execute(_ context.Context, f chain.Final) error {
	p, header := m.Executor.Progress(), f.Proof.Header
	if p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(header.PayloadHeight) {
		return execution.ErrExtensions
	}
	if sparing, ok := m.Mempool.(sparingMempool); ok {
		sparing.AwaitLeadersChecks()
	}
	keys := f.Payload.Keys()
	block := deriveBlock(p.State, header, types.ToTxs(f.Payload.Txs), chain.DataHash(keys), f.Payload.Charges)
	accepted, err := m.Executor.Process(p, block)
	if err != nil {
		return err
	}
	if !accepted {
		m.Logger.Error("The application rejected a final payload, which executes as an empty block",
			"height", block.Height, "txs", len(block.Txs), "proposer", block.ProposerAddress)
		keys = nil
		if block, err = m.emptied(f, p); err != nil {
			return err
		}
	}
	full, err := chain.NewBlock(block)
	if err != nil {
		return err
	}
	full.Keys = keys
	if err := m.Executor.Commit(p, full, unsignedCommit(block.Height, full.ID, p.State.Validators), origin.Of(p)); err != nil {
		return err
	}
	if after := m.Executor.Progress().State.ConsensusParams.ABCI; after != p.State.ConsensusParams.ABCI {
		m.Logger.Error("The chain will stop where vote extensions begin",
			"height", after.VoteExtensionsEnableHeight, "err", execution.ErrExtensions)
	}
	return nil
}

// emptied returns the block that stands in for a rejected payload.
func (m Mode) emptied(f chain.Final, p *chain.Progress) (*types.Block, error) {
	header := f.Proof.Header
	if err := f.Ledger.KeepPayload(header.PayloadHeight, f.Payload.Encoded); err != nil {
		return nil, err
	}
	if err := m.evictCulprits(f, p); err != nil {
		return nil, err
	}
	block := deriveBlock(p.State, header, nil, nil, f.Payload.Charges)
	// Applications expect to have seen the block that they finalize; the verdict no longer counts.
	_, err := m.Executor.Process(p, block)
	return block, err
}

// evictCulprits finds, by bisection, transactions in this node's mempool that
// make the application reject a block. Left there, they would spoil every later
// block. Evicting the whole payload would let one leader empty every mempool.
func (m Mode) evictCulprits(f chain.Final, p *chain.Progress) (err error) {
	rejects := func(txs types.Txs) bool {
		accepted := true
		if err == nil {
			accepted, err = m.Executor.Process(p, deriveBlock(p.State, f.Proof.Header, txs, nil, nil))
		}
		return !accepted && err == nil
	}
	held := m.Mempool.Held(f.Payload.Keys())
	if rejects(nil) {
		return nil // no transaction is to blame
	}
	for found := 0; found < culpritsPerBlock && len(held) > 0 && rejects(held); found++ {
		culprit := sort.Search(len(held)-1, func(i int) bool { return rejects(held[:i+1]) })
		_ = m.Mempool.RemoveTxByKey(held[culprit].Key()) // fails only for one that is not there
		held = slices.Delete(held, culprit, culprit+1)
	}
	return err
}

// deriveBlock gives a payload the shape of a CometBFT block. It hashes the transactions if dataHash is nil.
func deriveBlock(state sm.State, header *pb.Header, txs types.Txs, dataHash []byte, list []*pb.Charge) *types.Block {
	lastCommit := &types.Commit{}
	if header.PayloadHeight > state.InitialHeight {
		lastCommit = unsignedCommit(state.LastBlockHeight, state.LastBlockID, state.LastValidators).ToCommit()
	}
	// The committee may still seat a validator that the application has removed.
	proposer := types.Address(header.Proposer)
	if !state.Validators.HasAddress(proposer) {
		proposer = state.Validators.Validators[0].Address
	}
	block := types.MakeBlock(header.PayloadHeight, nil, lastCommit, charges.Mirrors(list))
	if block.Data, block.DataHash = (types.Data{Txs: txs}), dataHash; dataHash == nil {
		block.DataHash = txs.Hash()
	}
	block.Populate(
		state.Version.Consensus, state.ChainID, time.Unix(0, header.Time).UTC(), state.LastBlockID,
		state.Validators.Hash(), state.NextValidators.Hash(), state.ConsensusParams.Hash(),
		state.AppHash, state.LastResultsHash, proposer,
	)
	return block
}

// unsignedCommit has a commit's shape and no signature, since none was made.
func unsignedCommit(height int64, id types.BlockID, validators *types.ValidatorSet) *types.ExtendedCommit {
	commit := &types.ExtendedCommit{Height: height, BlockID: id}
	for range validators.Size() {
		commit.ExtendedSignatures = append(commit.ExtendedSignatures, types.NewExtendedCommitSigAbsent())
	}
	return commit
}
