package home

import (
	"fmt"
	"os"
	"path/filepath"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/gofrs/flock"
)

// Lock keeps every other process from running on a home, and so from signing with its voting state, until unlock is called.
func Lock(conf *cfg.Config) (unlock func() error, err error) {
	if err := os.MkdirAll(conf.DBDir(), privateDir); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(conf.DBDir(), "linsbft.lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("another process is running on %s", conf.RootDir)
	}
	return lock.Unlock, nil
}
