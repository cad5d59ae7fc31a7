package wire

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/linsbft/linsbft/internal/limits"
)

const (
	// maxEntries is far above the blocks of a full answer, each with a child that closes an epoch.
	maxEntries = 1024
	// maxBareBytes bounds an answer without its payloads and commits.
	maxBareBytes = limits.MaxPacketBytes - limits.MaxPayloadBytes - limits.MaxCommitBytes
)

// Load is an entry's payload and commit, still encoded. Each is nil if it is absent.
type Load struct{ Payload, Commit []byte }

// SplitChain takes the loads out of a Chain, so that they need not be decoded before a
// certificate vouches for them. It returns a packet with the rest, and one load for each entry.
func SplitChain(g Glance) (bare []byte, loads []Load, err error) {
	var entries, entry []byte
	for f, err := range fields(g.content) {
		switch {
		case err != nil:
			return nil, nil, err
		case f.number != chainEntries:
			continue
		case len(loads) == maxEntries:
			return nil, nil, fmt.Errorf("an answer of more than %d blocks", maxEntries)
		}
		var load Load
		if entry, load, err = splitEntry(entry[:0], f.content, maxBareBytes-len(entries)); err != nil {
			return nil, nil, err
		}
		entries, loads = appendField(entries, chainEntries, entry), append(loads, load)
	}
	entries = protowire.AppendVarint(protowire.AppendTag(entries, chainID, protowire.VarintType), g.ID)
	bare = protowire.AppendTag(nil, packetConsensus, protowire.BytesType)
	bare = protowire.AppendVarint(bare, uint64(protowire.SizeTag(messageChain)+protowire.SizeBytes(len(entries))))
	return appendField(bare, messageChain, entries), loads, nil
}

func splitEntry(bare, entry []byte, room int) ([]byte, Load, error) {
	var load Load
	for f, err := range fields(entry) {
		switch {
		case err != nil:
			return nil, load, err
		case f.number == entryPayload:
			load.Payload = f.content
		case f.number == entryCommit:
			load.Commit = f.content
		case len(bare)+len(f.whole) > room:
			return nil, load, fmt.Errorf("an answer's blocks take more than %d bytes", maxBareBytes)
		default:
			bare = append(bare, f.whole...)
		}
	}
	return bare, load, nil
}

func appendField(to []byte, number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(to, number, protowire.BytesType), content)
}
