package store

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"slices"

	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// A journal is a header (magic, version, a random salt and their checksum), then
// records (length, checksum, content). Each record is synced and then followed
// by a seal: the salt again. A bad record with no seal after it was torn by a
// crash before its vote was sent. One with a seal after it has been damaged since.
const (
	journalMagic   = "LSBFTJRN"
	journalVersion = 1
	saltBytes      = 12
	headerBytes    = len(journalMagic) + 4 + saltBytes + 4
	frameBytes     = 8
	// maxJournalBytes is far above what compaction lets a journal reach.
	maxJournalBytes = 4 << 30
)

// ErrDamaged means that synced voting state cannot be read. Voting on without it could sign twice.
var ErrDamaged = errors.New("the voting state is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Journal holds what must be on disk before a vote leaves.
type Journal struct {
	path string
	file *os.File
	salt []byte
	size int64
}

// OpenJournal opens or creates a journal, and returns its records merged into one.
func OpenJournal(path string) (*Journal, *nodepb.JournalRecord, error) {
	merged, err := readJournal(path)
	if errors.Is(err, fs.ErrNotExist) {
		merged, err = &nodepb.JournalRecord{}, nil
	}
	if err != nil {
		return nil, nil, err
	}
	// Rewriting drops a torn tail, and syncs a last record that was only in the page cache.
	j := &Journal{path: path}
	return j, merged, j.Replace(merged)
}

// readJournal returns a journal's records merged into one.
func readJournal(path string) (*nodepb.JournalRecord, error) {
	if info, err := os.Stat(path); err != nil {
		return nil, err
	} else if info.Size() > maxJournalBytes {
		return nil, fmt.Errorf("%w: %s has %d bytes", ErrDamaged, path, info.Size())
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	merged, err := parseJournal(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w. Move the file away to follow the chain without voting", path, err)
	}
	return merged, nil
}

func parseJournal(data []byte) (*nodepb.JournalRecord, error) {
	if len(data) < headerBytes || string(data[:len(journalMagic)]) != journalMagic ||
		crc32.Checksum(data[:headerBytes-4], castagnoli) != binary.BigEndian.Uint32(data[headerBytes-4:]) {
		return nil, fmt.Errorf("%w: bad header", ErrDamaged)
	}
	if version := binary.BigEndian.Uint32(data[len(journalMagic):]); version != journalVersion {
		return nil, fmt.Errorf("the journal has format version %d; this build reads %d", version, journalVersion)
	}
	salt, merged := data[headerBytes-4-saltBytes:headerBytes-4], &nodepb.JournalRecord{}
	for offset := headerBytes; ; {
		content, ok := recordAt(data[offset:])
		if !ok {
			// The first record is written whole, by a rename.
			if offset == headerBytes || bytes.Contains(data[offset:], salt) {
				return nil, fmt.Errorf("%w: bad record at byte %d", ErrDamaged, offset)
			}
			return merged, checkRecord(merged)
		}
		voting := merged.Voting
		merged.Voting = nil
		if err := merged.Unmarshal(content); err != nil { // appends to the lists
			return nil, fmt.Errorf("%w: record at byte %d: %w", ErrDamaged, offset, err)
		}
		if merged.Voting == nil {
			merged.Voting = voting
		}
		offset = min(len(data), offset+frameBytes+len(content)+saltBytes)
	}
}

func recordAt(data []byte) ([]byte, bool) {
	if len(data) < frameBytes {
		return nil, false
	}
	length := binary.BigEndian.Uint32(data)
	if uint64(length) > uint64(len(data)-frameBytes) {
		return nil, false
	}
	content := data[frameBytes : frameBytes+int(length)]
	return content, checksum(data[:4], content) == binary.BigEndian.Uint32(data[4:])
}

func checksum(length, content []byte) uint32 {
	return crc32.Update(crc32.Checksum(length, castagnoli), castagnoli, content)
}

func checkRecord(r *nodepb.JournalRecord) error {
	for _, entry := range r.Certified {
		if entry.Block.GetHeader() == nil || entry.Certificate == nil {
			return fmt.Errorf("%w: a certified block is incomplete", ErrDamaged)
		}
	}
	for _, block := range r.Voted {
		if block.Header == nil {
			return fmt.Errorf("%w: a block has no header", ErrDamaged)
		}
	}
	return nil
}

func frame(r *nodepb.JournalRecord) ([]byte, error) {
	size := r.Size()
	if size >= maxJournalBytes/2 {
		return nil, fmt.Errorf("a journal record of %d bytes is too large", size)
	}
	framed := make([]byte, frameBytes+size)
	if _, err := r.MarshalTo(framed[frameBytes:]); err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(framed, uint32(size))
	binary.BigEndian.PutUint32(framed[4:], checksum(framed[:4], framed[frameBytes:]))
	return framed, nil
}

// Append returns once the record is on disk.
func (j *Journal) Append(r *nodepb.JournalRecord) error {
	framed, err := frame(r)
	if err == nil {
		_, err = j.file.Write(framed)
	}
	if err == nil {
		err = j.file.Sync()
	}
	if err == nil {
		_, err = j.file.Write(j.salt)
	}
	if err != nil {
		return fmt.Errorf("writing the voting state: %w", err)
	}
	j.size += int64(len(framed) + saltBytes)
	return nil
}

// Replace atomically starts the journal afresh with one record.
func (j *Journal) Replace(r *nodepb.JournalRecord) error {
	framed, err := frame(r)
	if err != nil {
		return err
	}
	salt := []byte(rand.Text()[:saltBytes])
	header := append(binary.BigEndian.AppendUint32([]byte(journalMagic), journalVersion), salt...)
	header = binary.BigEndian.AppendUint32(header, crc32.Checksum(header, castagnoli))
	content := slices.Concat(header, framed, salt)
	if err := replaceFile(j.path, content); err != nil {
		return fmt.Errorf("writing the voting state: %w", err)
	}
	file, err := os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	err = j.Close()
	j.file, j.salt, j.size = file, salt, int64(len(content))
	return err
}

// Size returns the journal's length in bytes.
func (j *Journal) Size() int64 { return j.size }

// Close closes the file.
func (j *Journal) Close() error {
	if j.file == nil {
		return nil
	}
	return j.file.Close()
}
