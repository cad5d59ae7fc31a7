package database

import (
	"errors"
	"fmt"

	"github.com/syndtr/goleveldb/leveldb/storage"
)

// orderedLogs makes each log durable before the next begins. goleveldb creates,
// writes and closes logs under its write lock, so this needs no lock of its own.
type orderedLogs struct {
	storage.Storage
	syncDir func() error
	current *logFile
}

func (s *orderedLogs) Create(fd storage.FileDesc) (storage.Writer, error) {
	if fd.Type != storage.TypeJournal {
		return s.Storage.Create(fd)
	}
	// goleveldb closes the old log only afterwards, and ignores the outcome.
	if s.current != nil {
		if err := s.current.Sync(); err != nil {
			return nil, fmt.Errorf("syncing the full log: %w", err)
		}
	}
	file, err := s.Storage.Create(fd)
	if err != nil {
		return nil, err
	}
	// Syncing a file does not make its name durable.
	if err := s.syncDir(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	s.current = &logFile{Writer: file}
	return s.current, nil
}

// Close reports whether the last log became durable.
func (s *orderedLogs) Close() error {
	if s.current == nil {
		return s.Storage.Close()
	}
	return errors.Join(s.current.failure, s.Storage.Close())
}

type logFile struct {
	storage.Writer
	unsynced bool
	// failure lasts, since the kernel may drop what it could not write and let the next sync pass.
	failure error
}

func (f *logFile) Write(data []byte) (int, error) {
	f.unsynced = true
	return f.Writer.Write(data)
}

func (f *logFile) Sync() error {
	if f.unsynced && f.failure == nil {
		f.unsynced, f.failure = false, f.Writer.Sync()
	}
	return f.failure
}

func (f *logFile) Close() error { return errors.Join(f.Sync(), f.Writer.Close()) }
