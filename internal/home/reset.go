package home

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/privval"
	"github.com/gofrs/flock"
)

// Reset deletes the chain's data and the validator's signing state, and the
// address book unless told to keep it. It refuses if a node is using the data,
// or if the keys or the configuration would go with it.
func Reset(conf *cfg.Config, keepAddrBook bool) error {
	dir := conf.DBDir()
	for _, kept := range []string{configPath(conf.RootDir), conf.GenesisFile(), conf.PrivValidatorKeyFile(), conf.NodeKeyFile()} {
		if within(dir, kept) {
			return fmt.Errorf("nothing was removed, because db_dir %s also holds %s", dir, kept)
		}
	}
	if err := CheckUnused(dir); err != nil {
		return err
	}
	// Emptying the directory, not removing it, keeps a link or a mount point in place.
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if keepAddrBook && path == filepath.Clean(conf.P2P.AddrBookFile()) {
			continue
		}
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	if !keepAddrBook {
		if err := os.Remove(conf.P2P.AddrBookFile()); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := writeSecret(conf.PrivValidatorStateFile(), privval.FilePVLastSignState{}); err != nil {
		return err
	}
	_, err = LoadValidator(conf)
	return err
}

// within reports whether path is inside dir, once links are followed.
func within(dir, path string) bool {
	relative, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}

func resolve(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

// CheckUnused tries the lock files that a running node and its databases hold.
func CheckUnused(dir string) error {
	return filepath.WalkDir(resolve(dir), func(path string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil || !entry.Type().IsRegular() || !strings.HasSuffix(strings.ToLower(path), "lock") {
			return err
		}
		lock := flock.New(path)
		free, err := lock.TryLock()
		if err != nil {
			return at(path, err)
		}
		if !free {
			return fmt.Errorf("nothing was removed, because a running process holds %s; stop the node first", path)
		}
		return lock.Unlock()
	})
}
