package abci

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"time"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// maxLag is how many payloads ordering may run ahead of execution. Three are in
// flight when execution keeps up: the new block's, the tip's and the final one's.
const maxLag = 6

// culpritsPerBlock bounds the search after a rejection. Any others are found after the next.
const culpritsPerBlock = 4

var errExtensions = errors.New("pipelined mode has no vote extensions: " +
	"set abci.vote_extensions_enable_height to 0, or run the chain in compatible mode")

// pipelined puts a payload in every block, and derives the CometBFT block at execution.
type pipelined struct{ *Driver }

func (pipelined) mayAttach(b *Branch, p *Progress) bool {
	return b.Complete && p.Height <= b.Tip.PayloadHeight && b.Tip.PayloadHeight-p.Height < maxLag
}

func (m pipelined) build(_ context.Context, b *Branch, p *Progress) (*Payload, error) {
	charges := m.evidence.charge(b, p)
	txs, keys := m.mempool.Select(txRoom(p.State, charges), p.State.ConsensusParams.Block.MaxGas, b.inFlightKeys())
	return NewPayload(&pb.Payload{Txs: txs.ToSliceOfBytes(), Charges: charges}, keys)
}

func txRoom(state sm.State, charges []*pb.Charge) int64 {
	evidence := types.EvidenceData{Evidence: mirrors(charges)}
	return max(0, maxBlockBytes(state)-types.MaxOverheadForBlock-types.MaxHeaderBytes-
		types.MaxCommitBytes(state.Validators.Size())-evidence.ByteSize())
}

func (m pipelined) judge(ctx context.Context, b *Branch, header *pb.Header, payload *Payload) error {
	executed := max(header.Execution.GetHeight(), b.Epoch.Opening().PayloadHeight)
	p, err := m.await(ctx, executed)
	switch {
	case err != nil:
		return err
	case m.epochOver(b, p):
		return rejected(errors.New("the epoch is over"))
	case header.PayloadHeight-executed > maxLag:
		return rejected(fmt.Errorf("height %d is too far ahead of execution at %d", header.PayloadHeight, executed))
	case len(payload.Frame) > 0:
		return rejected(errors.New("the payload holds a CometBFT block"))
	}
	if err := m.evidence.check(b, p, payload.Charges); err != nil {
		return rejected(err)
	}
	if size, room := types.ComputeProtoSizeForTxs(types.ToTxs(payload.Txs)), txRoom(p.State, payload.Charges); size > room {
		return rejected(fmt.Errorf("%d bytes of transactions, where %d fit", size, room))
	}
	return nil
}

func (m pipelined) execute(_ context.Context, f FinalBlock) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	p, header := m.Progress(), f.Proof.Header
	if p.State.ConsensusParams.ABCI.VoteExtensionsEnabled(header.PayloadHeight) {
		return errExtensions
	}
	block := deriveBlock(p.State, header, types.ToTxs(f.Payload.Txs), f.Payload.Charges)
	accepted, err := m.exec.ProcessProposal(block, p.State)
	if err != nil {
		return err
	}
	if !accepted {
		m.cfg.Logger.Error("The application rejected a final payload, which executes as an empty block",
			"height", block.Height, "txs", len(block.Txs), "proposer", block.ProposerAddress)
		if block, err = m.emptied(f, p.State); err != nil {
			return err
		}
	}
	full, err := newFullBlock(block)
	if err != nil {
		return err
	}
	if err := m.commitBlock(full, unsignedCommit(block.Height, full.id, p.State.Validators), p.Origin); err != nil {
		return err
	}
	if after := m.Progress().State.ConsensusParams.ABCI; after != p.State.ConsensusParams.ABCI {
		m.cfg.Logger.Error("The chain will stop where vote extensions begin",
			"height", after.VoteExtensionsEnableHeight, "err", errExtensions)
	}
	return nil
}

// emptied returns the block that stands in for a rejected payload.
func (m pipelined) emptied(f FinalBlock, state sm.State) (*types.Block, error) {
	header := f.Proof.Header
	if err := f.Ledger.KeepPayload(header.PayloadHeight, f.Payload.Encoded); err != nil {
		return nil, err
	}
	if err := m.evictCulprits(f, state); err != nil {
		return nil, err
	}
	block := deriveBlock(state, header, nil, f.Payload.Charges)
	// Applications expect to have seen the block that they finalize; the verdict no longer counts.
	_, err := m.exec.ProcessProposal(block, state)
	return block, err
}

// evictCulprits finds, by bisection, transactions in this node's mempool that
// make the application reject a block. Left there, they would spoil every later
// block. Evicting the whole payload would let one leader empty every mempool.
func (m pipelined) evictCulprits(f FinalBlock, state sm.State) (err error) {
	rejects := func(txs types.Txs) bool {
		accepted := true
		if err == nil {
			accepted, err = m.exec.ProcessProposal(deriveBlock(state, f.Proof.Header, txs, nil), state)
		}
		return !accepted && err == nil
	}
	held := m.mempool.Held(f.Payload.Keys())
	if rejects(nil) {
		return nil // no transaction is to blame
	}
	for found := 0; found < culpritsPerBlock && len(held) > 0 && rejects(held); found++ {
		culprit := sort.Search(len(held)-1, func(i int) bool { return rejects(held[:i+1]) })
		_ = m.mempool.RemoveTxByKey(held[culprit].Key()) // fails only for one that is not there
		held = slices.Delete(held, culprit, culprit+1)
	}
	return err
}

// deriveBlock gives a payload the shape of a CometBFT block.
func deriveBlock(state sm.State, header *pb.Header, txs types.Txs, charges []*pb.Charge) *types.Block {
	lastCommit := &types.Commit{}
	if header.PayloadHeight > state.InitialHeight {
		lastCommit = unsignedCommit(state.LastBlockHeight, state.LastBlockID, state.LastValidators).ToCommit()
	}
	// The committee may still seat a validator that the application has removed.
	proposer := types.Address(header.Proposer)
	if !state.Validators.HasAddress(proposer) {
		proposer = state.Validators.Validators[0].Address
	}
	block := types.MakeBlock(header.PayloadHeight, txs, lastCommit, mirrors(charges))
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
