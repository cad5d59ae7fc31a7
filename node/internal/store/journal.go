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

// A journal is a header (magic, version, the owner's address, a random salt and their checksum),
// then records (length, checksum, content). Each record is synced and then followed
// by a seal: the salt again. A bad record with no seal after it was torn by a
// crash before its vote was sent. One with a seal after it has been damaged since.
// Version 1 is the same without the address.
const (
	journalMagic   = "LSBFTJRN"
	journalVersion = 2
	ownerBytes     = 20
	saltBytes      = 12
	frameBytes     = 8
	// maxJournalBytes is far above what compaction lets a journal reach.
	maxJournalBytes = 4 << 30
	maxKeptBuffer   = 4 << 20
)

// ErrDamaged means that synced voting state cannot be read. Voting on without it could sign twice.
var ErrDamaged = errors.New("the voting state is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Journal holds what must be on disk before a vote leaves.
type Journal struct {
	path  string
	owner []byte
	file  *os.File
	salt  []byte
	size  int64
	// buffer is kept between records, up to maxKeptBuffer.
	buffer []byte
}

// JournalContent is a journal's records, merged into one.
type JournalContent struct {
	*nodepb.JournalRecord
	// Owner is the address of the key that voted. It is nil for version 1, and if there is no file.
	Owner []byte
}

// CreateJournal atomically replaces any file with a journal of one record. Do so with what [ReadJournal]
// gave: that drops a torn tail, and syncs a last record that was only in the page cache.
func CreateJournal(path string, owner []byte, first *nodepb.JournalRecord) (*Journal, error) {
	if len(owner) != ownerBytes {
		return nil, fmt.Errorf("the validator's address has %d bytes, not %d", len(owner), ownerBytes)
	}
	j := &Journal{path: path, owner: owner}
	return j, j.Replace(first)
}

// ReadJournal changes nothing. A missing file is an empty journal.
func ReadJournal(path string) (JournalContent, error) {
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return JournalContent{JournalRecord: &nodepb.JournalRecord{}}, nil
	case err != nil:
		return JournalContent{}, err
	case info.Size() > maxJournalBytes:
		return JournalContent{}, fmt.Errorf("%w: %s has %d bytes", ErrDamaged, path, info.Size())
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return JournalContent{}, err
	}
	content, err := parseJournal(data)
	if err != nil {
		err = fmt.Errorf("%s: %w. Move the file away to follow the chain without voting", path, err)
	}
	return content, err
}

func parseJournal(data []byte) (content JournalContent, err error) {
	ownerAt := len(journalMagic) + 4
	if len(data) < ownerAt || string(data[:len(journalMagic)]) != journalMagic {
		return content, fmt.Errorf("%w: bad header", ErrDamaged)
	}
	version, saltAt := binary.BigEndian.Uint32(data[len(journalMagic):]), ownerAt+ownerBytes
	if version == 1 {
		saltAt = ownerAt
	}
	sumAt := saltAt + saltBytes
	if len(data) < sumAt+4 || crc32.Checksum(data[:sumAt], castagnoli) != binary.BigEndian.Uint32(data[sumAt:]) {
		return content, fmt.Errorf("%w: bad header", ErrDamaged)
	}
	switch version {
	case 1:
	case journalVersion:
		content.Owner = bytes.Clone(data[ownerAt:saltAt])
	default:
		return content, fmt.Errorf("the journal has format version %d; this build reads up to %d", version, journalVersion)
	}
	content.JournalRecord, err = mergeRecords(data, sumAt+4, data[saltAt:sumAt])
	return content, err
}

func mergeRecords(data []byte, headerBytes int, salt []byte) (*nodepb.JournalRecord, error) {
	merged := &nodepb.JournalRecord{}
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

// frame writes over buffer if that has room.
func frame(buffer []byte, r *nodepb.JournalRecord) ([]byte, error) {
	size := r.Size()
	if size >= maxJournalBytes/2 {
		return nil, fmt.Errorf("a journal record of %d bytes is too large", size)
	}
	if cap(buffer) < frameBytes+size {
		buffer = make([]byte, frameBytes+size+size/4)
	}
	framed := buffer[:frameBytes+size]
	if _, err := r.MarshalToSizedBuffer(framed[frameBytes:]); err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(framed, uint32(size))
	binary.BigEndian.PutUint32(framed[4:], checksum(framed[:4], framed[frameBytes:]))
	return framed, nil
}

// Append returns once the record is on disk.
func (j *Journal) Append(r *nodepb.JournalRecord) error {
	framed, err := frame(j.buffer, r)
	if cap(framed) <= maxKeptBuffer {
		j.buffer = framed
	}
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
	framed, err := frame(nil, r)
	if err != nil {
		return err
	}
	salt := []byte(rand.Text()[:saltBytes])
	header := slices.Concat(binary.BigEndian.AppendUint32([]byte(journalMagic), journalVersion), j.owner, salt)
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
