package home

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	// maxGenesisBytes is what one ABCI message, and so InitChain, can carry.
	maxGenesisBytes int64 = 2 << 30
	maxConfigBytes  int64 = 4 << 20
	maxKeyBytes     int64 = 1 << 20

	privateDir  fs.FileMode = 0o700
	privateFile fs.FileMode = 0o600
	publicFile  fs.FileMode = 0o644
)

// readText returns a file of at most limit bytes as UTF-8 without a byte-order mark.
func readText(path string, limit int64) ([]byte, error) {
	// Stat comes first because opening a named pipe would block.
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s: not a regular file", path)
	}
	if info.Size() > limit {
		return nil, fmt.Errorf("%s: the file has %d bytes, and the limit is %d", path, info.Size(), limit)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, info.Size())
	if _, err := io.ReadFull(file, data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if wide := wideEncoding(data); wide != nil {
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return bytes.TrimLeft(data, "\ufeff"), nil
}

// wideEncoding recognizes UTF-16 and UTF-32, or returns nil. JSON and TOML
// start with an ASCII character, so zero bytes give away a file without a mark.
func wideEncoding(data []byte) encoding.Encoding {
	if len(data) < 4 {
		return nil
	}
	littleEndian := data[1] == 0 && data[0] != 0 || bytes.HasPrefix(data, []byte{0xff, 0xfe})
	switch {
	case littleEndian && data[2] == 0 && data[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case littleEndian:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case data[0] == 0 && data[1] == 0 && data[3] != 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case data[0] == 0 && data[1] != 0 || bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// exists reports whether anything is at path. A link to a missing file counts,
// so that a key on a volume that is not mounted is never replaced.
func exists(path string) (bool, error) {
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// writeFile replaces path with data, so that a crash leaves the old or the new file.
func writeFile(path string, data []byte, mode fs.FileMode) error {
	return replaceFile(path, mode, func(temp *os.File) error {
		_, err := temp.Write(data)
		return err
	})
}

func replaceFile(path string, mode fs.FileMode, fill func(temp *os.File) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, privateDir); err != nil {
		return err
	}
	temp, err := os.CreateTemp(dir, "."+filepath.Base(path)+"-*")
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	err = errors.Join(fill(temp), temp.Chmod(mode), temp.Sync(), temp.Close())
	if err == nil {
		err = os.Rename(temp.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, errors.Join(err, os.Remove(temp.Name())))
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
