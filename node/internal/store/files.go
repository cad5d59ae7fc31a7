package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// replaceFile writes a file that only its owner can read. A crash leaves the old content or the new.
func replaceFile(path string, content []byte) error {
	temporary := path + ".new"
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return Rename(temporary, path)
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Dir returns the directory of the consensus chain that starts after an ABCI height.
func Dir(dataDir string, origin int64) string {
	return filepath.Join(dataDir, fmt.Sprintf("origin-%d", origin))
}

// MakeDir durably creates a directory that only its owner can enter.
func MakeDir(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	parent := filepath.Dir(path)
	return errors.Join(syncDir(parent), syncDir(filepath.Dir(parent)))
}

// SetAside durably gives a file a name that nothing reads, and returns that.
func SetAside(path string) (string, error) {
	aside := path + ".aside-" + rand.Text()[:8]
	return aside, Rename(path, aside)
}

// Rename durably renames a file within its directory.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return syncDir(filepath.Dir(to))
}
