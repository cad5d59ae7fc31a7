package loop

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/votingkey"
	"github.com/linsbft/linsbft/node/internal/engine/gossip"
	"github.com/linsbft/linsbft/node/internal/engine/payloads"
	"github.com/linsbft/linsbft/node/internal/engine/tasks"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/engine/votelog"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// idle stands for everything around a loop. It always wants a block, and builds carriers.
type idle struct {
	Driver
	progress *chain.Progress
}

func (i idle) Progress() *chain.Progress                    { return i.progress }
func (idle) Due(time.Time, *chain.Branch) (bool, time.Time) { return true, time.Time{} }
func (idle) SetHeight(int64)                                {}
func (idle) SetValidators([]crypto.PubKey)                  {}
func (idle) Stalled()                                       {}
func (idle) TxsAvailable() <-chan struct{}                  { return nil }
func (idle) SetLeading(bool)                                {}
func (idle) Wake()                                          {}
func (idle) Done() uint64                                   { return 0 }

func (idle) Judge(context.Context, *chain.Branch, *pb.Header, *chain.Payload) error { return nil }

func (idle) Precommit(context.Context, *chain.Branch, consensus.Lock, *chain.Payload) error {
	return nil
}

func (idle) Build(context.Context, *chain.Branch) (consensus.Content, *chain.Payload, error) {
	return consensus.Content{}, nil, nil
}

// loneValidator returns the setting of a loop whose own vote makes a certificate.
func loneValidator(t *testing.T, journal string) (Config, consensus.Stored) {
	key, logger, group := ed25519.GenPrivKey(), log.NewNopLogger(), tasks.NewGroup()
	address, set := key.PubKey().Address(), types.NewValidatorSet([]*types.Validator{types.NewValidator(key.PubKey(), 1)})
	voter := consensus.Config{
		Chain:  consensus.Chain{ID: "test", FaultModel: consensus.Static, Scheme: consensus.BLS{}},
		Timing: consensus.Timing{Timeout: time.Hour, ClockTolerance: time.Hour}, Address: address, Signer: key,
	}
	blocks, err := store.OpenChain(dbm.NewMemDB(), voter.Chain, "", func() (*pb.EpochRecord, error) {
		return consensus.OriginUnder(&pb.Rules{Version: consensus.LatestVersion, ListedOnly: true}, chain.Committee(set, 1), 0, 1, make([]byte, 32)), nil
	})
	require.NoError(t, err)
	stored, err := blocks.Stored()
	require.NoError(t, err)
	votes, err := votelog.Open(votelog.Config{Path: journal, Address: address, Executed: func() int64 { return 0 }}, &stored)
	require.NoError(t, err)
	t.Cleanup(func() {
		group.Stop(nil)
		group.Wait()
		require.NoError(t, votes.Close())
	})
	stored.Voting = &pb.VotingState{} // no probation
	board := &view.Board{}
	rest := idle{progress: &chain.Progress{State: sm.State{Validators: set, NextValidators: set, LastValidators: set}}}
	return Config{
		Address: address, Voter: voter, Chain: blocks, Votes: votes, Board: board, Inbox: NewInbox(group.Context(), board), Tasks: group,
		Payloads: payloads.NewPool(payloads.Config{Progress: rest.Progress}), Driver: rest, Builder: rest, Executor: rest, Network: rest,
		Offers: gossip.Offers{Book: votingkey.NewBook("test")}, Mempool: rest, Post: func([]consensus.Envelope) {}, Logger: logger,
	}, stored
}

func TestAnAnswerHoldsNoVoteThatTheJournalLacks(t *testing.T) {
	journal := filepath.Join(t.TempDir(), "journal")
	cfg, stored := loneValidator(t, journal)
	var served []uint64
	cfg.AnswerChain = func(_ p2p.ID, _ *pb.ChainRequest, final uint64, tail []*pb.ChainEntry) {
		onDisk, err := store.ReadJournal(journal)
		require.NoError(t, err)
		for _, entry := range tail {
			require.GreaterOrEqual(t, onDisk.Voting.GetHeight(), entry.Certificate.Height, "the certificate lists this node's vote")
			require.Equal(t, final+1, entry.Certificate.Height)
			served = append(served, entry.Certificate.Height)
		}
	}
	l, err := New(cfg, stored)
	require.NoError(t, err)
	for {
		_, err := l.flush(time.Now(), cfg.Driver.Progress())
		require.NoError(t, err)
		if cfg.Chain.Height() == 2 {
			break
		}
		// A request comes in the same batch as each other event.
		l.handle(time.Now(), <-cfg.Inbox.letters)
		l.handle(time.Now(), letter{event: requested{"peer", &pb.ChainRequest{From: 1}}})
	}
	require.Subset(t, served, []uint64{1, 2, 3})
}
