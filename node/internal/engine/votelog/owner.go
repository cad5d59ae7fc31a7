package votelog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/node/internal/store"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// ErrForeign means that the journal holds another validator's votes. This key's own are then lost.
var ErrForeign = errors.New("the voting state belongs to another validator")

// openOwn opens the journal, unless another key voted in it. A node without a seat often starts
// from a copy of a validator's data, so there the journal is only put aside.
func openOwn(cfg Config) (*store.Journal, *nodepb.JournalRecord, error) {
	found, err := readForOrigin(cfg.Path, cfg.OriginVersion)
	if err != nil {
		return nil, nil, err
	}
	owner, err := otherOwner(cfg, found)
	if err != nil {
		return nil, nil, err
	}
	if owner != "" {
		if cfg.Seated {
			return nil, nil, fmt.Errorf("%s: %w: %s, while this node's key is %X. If that is the wrong key, put back the right one. "+
				"Otherwise put back this key's own latest journal and secrets, or move both files away to follow the chain without voting",
				cfg.Path, ErrForeign, owner, cfg.Address)
		}
		aside, err := store.SetAside(cfg.Path)
		if err != nil {
			return nil, nil, err
		}
		cfg.Logger.Error("Put aside another validator's voting state. If this node has the wrong key, stop it and put back both",
			"owner", owner, "file", aside)
		found.JournalRecord = &nodepb.JournalRecord{}
	}
	found.OriginVersion = cfg.OriginVersion
	journal, err := store.CreateJournal(cfg.Path, cfg.Address, found.JournalRecord)
	return journal, found.JournalRecord, err
}

// readForOrigin reads the journal of the chain that starts in a protocol version. Two chains can start
// at one height, since a new node learns the version only from the first block. Their votes have
// nothing to do with each other, so the other chain's journal waits under another name.
func readForOrigin(path string, version uint32) (store.JournalContent, error) {
	waiting := func(version uint32) string { return fmt.Sprintf("%s-v%d", path, version) }
	found, err := store.ReadJournal(path)
	theirs := cmp.Or(found.GetOriginVersion(), consensus.Version)
	if err != nil || found.Voting != nil && theirs == version {
		return found, err
	}
	if found.Voting != nil {
		if err := store.Rename(path, waiting(theirs)); err != nil {
			return found, err
		}
	}
	if err := store.Rename(waiting(version), path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return found, err
	}
	return store.ReadJournal(path)
}

// otherOwner describes whose votes a journal holds, or returns nothing if they may be this key's.
func otherOwner(cfg Config, found store.JournalContent) (string, error) {
	voting := found.Voting
	if voting == nil {
		return "", nil
	}
	owner := found.Owner
	if owner == nil { // version 1 does not say
		owner = lastProposer(found.JournalRecord, cfg.Address)
	}
	if owner != nil {
		if bytes.Equal(owner, cfg.Address) {
			return "", nil
		}
		return fmt.Sprintf("%X", owner), nil
	}
	if voting.Height == 0 && voting.ProposedHeight == 0 {
		return "", nil
	}
	epoch, err := cfg.Epoch(voting.Epoch)
	if epoch == nil || epoch.Seat(cfg.Address) >= 0 {
		return "", err
	}
	return fmt.Sprintf("a member of epoch %d", voting.Epoch), nil
}

// lastProposer returns the maker of the block that the journal's owner proposed last, or nil if that is in doubt.
// A leader votes for its own proposal, but that may be an earlier round's block, and branches differ in their leaders.
func lastProposer(r *nodepb.JournalRecord, self []byte) (proposer []byte) {
	for _, block := range r.Voted {
		h := block.Header
		switch {
		case h.Epoch != r.Voting.Epoch || h.Height != r.Voting.ProposedHeight:
		case h.Round < r.Voting.ProposedRound || bytes.Equal(h.Proposer, self):
			return nil
		case h.Round == r.Voting.ProposedRound:
			proposer = h.Proposer
		}
	}
	return proposer
}
