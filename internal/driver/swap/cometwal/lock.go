// Package cometwal reads what a validator had signed when CometBFT stopped.
package cometwal

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cometbft/cometbft/libs/protoio"
	"github.com/cometbft/cometbft/privval"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

const (
	stepPrecommit = 3
	// maxRecordBytes is above CometBFT's own limit of about 1 MiB.
	maxRecordBytes = 4 << 20
)

// Lock is a block that a validator has precommitted, so that CometBFT may have
// decided it. The zero value means none.
type Lock struct {
	Height int64
	ID     types.BlockID
	// Block is nil if its content was not found.
	Block *types.Block
}

// FindLock returns the validator's latest precommit for a block at the height it
// last signed. ours says that LinSBFT made that signature, after such a check.
func FindLock(walFile string, signed privval.FilePVLastSignState, address []byte, ours bool) (Lock, error) {
	id, err := lastPrecommit(signed)
	if err != nil {
		return Lock{}, err
	}
	if id.IsZero() && signed.Round == 0 {
		return Lock{}, nil
	}
	if ours {
		return Lock{Height: signed.Height, ID: id}, nil
	}
	log := &heightLog{height: signed.Height, address: address}
	err = log.read(walFile)
	if id.IsZero() {
		// Only the log knows of precommits in earlier rounds.
		if err == nil && !log.whole {
			err = errors.New("it does not reach back to the start of that height")
		}
		if err != nil {
			return Lock{}, fmt.Errorf("reading %s: %w", walFile, err)
		}
		if id = log.precommitted; id.IsZero() {
			return Lock{}, nil
		}
	}
	return Lock{Height: signed.Height, ID: id, Block: log.assemble(id)}, nil
}

func lastPrecommit(signed privval.FilePVLastSignState) (types.BlockID, error) {
	if signed.Step != stepPrecommit {
		return types.BlockID{}, nil
	}
	var vote cmtproto.CanonicalVote
	if err := protoio.UnmarshalDelimited(signed.SignBytes, &vote); err != nil {
		return types.BlockID{}, fmt.Errorf("the validator's state file holds no readable vote: %w", err)
	}
	if vote.BlockID == nil {
		return types.BlockID{}, nil
	}
	parts := vote.BlockID.PartSetHeader
	return types.BlockID{Hash: vote.BlockID.Hash, PartSetHeader: types.PartSetHeader{Total: parts.Total, Hash: parts.Hash}}, nil
}

// heightLog gathers one height's records.
type heightLog struct {
	height  int64
	address []byte
	// whole says that the log reaches back to the height's first round.
	whole        bool
	precommitted types.BlockID
	round        int32
	files        []string
}

// read goes back through the log's files until one holds the height's start.
func (l *heightLog) read(head string) error {
	entries, err := os.ReadDir(filepath.Dir(head))
	if err != nil {
		return err
	}
	var files []string
	for _, entry := range entries {
		if suffix, ok := strings.CutPrefix(entry.Name(), filepath.Base(head)+"."); ok && strings.Trim(suffix, "0123456789") == "" {
			files = append(files, head+"."+suffix)
		}
	}
	slices.SortStableFunc(files, func(a, b string) int { return len(a) - len(b) })
	for _, file := range slices.Backward(append(files, head)) {
		l.files = append(l.files, file)
		if err := scan(file, l.note); err != nil || l.whole {
			return err
		}
	}
	return nil
}

func (l *heightLog) note(m *cmtcons.WALMessage) {
	if end := m.GetEndHeight(); end != nil && end.Height < l.height {
		l.whole = true
	}
	if step := m.GetEventDataRoundState(); step != nil && step.Height == l.height && step.Round == 0 {
		l.whole = true
	}
	info := m.GetMsgInfo()
	if info == nil {
		return
	}
	vote := info.Msg.GetVote().GetVote()
	if vote.GetHeight() != l.height || vote.Type != cmtproto.PrecommitType || info.PeerID != "" ||
		!bytes.Equal(vote.ValidatorAddress, l.address) || vote.Round < l.round {
		return
	}
	if id, err := types.BlockIDFromProto(&vote.BlockID); err == nil && !id.IsZero() {
		l.precommitted, l.round = *id, vote.Round
	}
}

// assemble rebuilds a block from the parts in the log, or returns nil.
func (l *heightLog) assemble(id types.BlockID) *types.Block {
	if !id.IsComplete() || id.PartSetHeader.Total > types.MaxBlockPartsCount {
		return nil
	}
	parts := types.NewPartSetFromHeader(id.PartSetHeader)
	for _, file := range l.files {
		// Whatever stops the scan, the parts before it still count.
		_ = scan(file, func(m *cmtcons.WALMessage) {
			if info := m.GetMsgInfo(); info != nil && info.Msg.GetBlockPart().GetHeight() == l.height {
				if part, err := types.PartFromProto(&info.Msg.GetBlockPart().Part); err == nil {
					_, _ = parts.AddPart(part) // fails for the parts of other blocks
				}
			}
		})
	}
	if !parts.IsComplete() {
		return nil
	}
	encoded, err := io.ReadAll(parts.GetReader())
	var decoded cmtproto.Block
	if err != nil || decoded.Unmarshal(encoded) != nil {
		return nil
	}
	block, err := types.BlockFromProto(&decoded)
	if err != nil || !block.HashesTo(id.Hash) {
		return nil
	}
	return block
}

// scan visits a file's records. CometBFT's own decoder returns unexported types.
// A record cut short at the end was never synced, so no vote in it was sent.
func scan(path string, visit func(*cmtcons.WALMessage)) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	reader, table := bufio.NewReader(file), crc32.MakeTable(crc32.Castagnoli)
	for {
		var header [8]byte
		if _, err := io.ReadFull(reader, header[:]); err != nil {
			return ignoreEOF(err)
		}
		size := binary.BigEndian.Uint32(header[4:])
		if size > maxRecordBytes {
			return fmt.Errorf("a record claims %d bytes", size)
		}
		data := make([]byte, size)
		if _, err := io.ReadFull(reader, data); err != nil {
			return ignoreEOF(err)
		}
		var record cmtcons.TimedWALMessage
		if crc32.Checksum(data, table) != binary.BigEndian.Uint32(header[:]) || record.Unmarshal(data) != nil {
			return errors.New("a record is damaged")
		}
		visit(record.Msg)
	}
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}
