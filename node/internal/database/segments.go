package database

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
)

const (
	// A reference starts with a zero, as no protobuf message does, and then its format version.
	referenceMark  = "\x00\x02"
	referenceBytes = len(referenceMark) + 8 + 8 + 4 + 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// reference says where a value lies.
type reference struct {
	segment, offset uint64
	length, sum     uint32
}

func (r reference) encode() []byte {
	order := binary.BigEndian
	return order.AppendUint32(order.AppendUint32(order.AppendUint64(order.AppendUint64([]byte(referenceMark), r.segment), r.offset), r.length), r.sum)
}

// referenceIn reports false for a value that is stored as it is.
func referenceIn(stored []byte) (reference, bool) {
	if len(stored) != referenceBytes || string(stored[:len(referenceMark)]) != referenceMark {
		return reference{}, false
	}
	order, rest := binary.BigEndian, stored[len(referenceMark):]
	return reference{order.Uint64(rest), order.Uint64(rest[8:]), order.Uint32(rest[16:]), order.Uint32(rest[20:])}, true
}

// segments is a folder of numbered files that are only appended to. Each start of the
// process begins a new one, so nothing follows a torn tail. Only read is safe for concurrent use.
type segments struct {
	dir      string
	maxBytes uint64
	syncFile func(*os.File) error
	// last is the highest number in use, and file is that segment if it is still written.
	last     uint64
	file     *os.File
	size     uint64
	unsynced bool
}

func (s *segments) path(number uint64) string {
	return filepath.Join(s.dir, fmt.Sprintf("%08d", number))
}

func (s *segments) list() (numbers []uint64, err error) {
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if number, err := strconv.ParseUint(entry.Name(), 10, 64); err == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

func (s *segments) append(value []byte) (reference, error) {
	if s.file == nil || s.size >= s.maxBytes {
		if err := s.begin(); err != nil {
			return reference{}, err
		}
	}
	at := reference{s.last, s.size, uint32(len(value)), crc32.Checksum(value, castagnoli)}
	s.size, s.unsynced = s.size+uint64(len(value)), true
	_, err := s.file.Write(value)
	return at, err
}

func (s *segments) begin() (err error) {
	if err := errors.Join(s.close(), os.MkdirAll(s.dir, 0o700)); err != nil {
		return err
	}
	s.last, s.size = s.last+1, 0
	if s.file, err = os.OpenFile(s.path(s.last), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
		return err
	}
	return errors.Join(syncDir(s.dir), syncDir(filepath.Dir(s.dir)))
}

func (s *segments) sync() error {
	if !s.unsynced {
		return nil
	}
	s.unsynced = false
	return s.syncFile(s.file)
}

func (s *segments) close() error {
	if s.file == nil {
		return nil
	}
	err := errors.Join(s.sync(), s.file.Close())
	s.file = nil
	return err
}

func (s *segments) read(at reference) ([]byte, error) {
	file, err := os.Open(s.path(at.segment))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if size := uint64(info.Size()); at.offset > size || uint64(at.length) > size-at.offset {
		return nil, fmt.Errorf("%s is cut short: it lacks %d bytes at byte %d", file.Name(), at.length, at.offset)
	}
	value := make([]byte, at.length)
	if _, err := file.ReadAt(value, int64(at.offset)); err != nil {
		return nil, err
	}
	if crc32.Checksum(value, castagnoli) != at.sum {
		return nil, fmt.Errorf("%s is damaged in the %d bytes at byte %d", file.Name(), at.length, at.offset)
	}
	return value, nil
}
