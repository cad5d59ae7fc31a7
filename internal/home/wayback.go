package home

import (
	"encoding/json"
	"fmt"
	"path/filepath"

	cfg "github.com/cometbft/cometbft/config"
)

const wayBackVersion = 1

// WayBack says which of the blocks that a node has executed CometBFT cannot sync, for the evidence in them.
// It has a file of its own, since a running node locks its databases.
type WayBack struct {
	// First and Last are the heights of the first and the latest such block, or zero if there is none.
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

// With returns the note once it includes such a block.
func (w WayBack) With(height int64) WayBack {
	if w.First == 0 {
		return WayBack{height, height}
	}
	return WayBack{min(w.First, height), max(w.Last, height)}
}

type wayBackFile struct {
	Version int `json:"version"`
	WayBack
}

func wayBackPath(conf *cfg.Config) string { return filepath.Join(DataDir(conf), "way-back.json") }

// LoadWayBack reads a home's note. The error is [io/fs.ErrNotExist] if no node has written one.
func LoadWayBack(conf *cfg.Config) (WayBack, error) {
	path := wayBackPath(conf)
	text, err := readText(path, maxKeyBytes)
	if err != nil {
		return WayBack{}, err
	}
	var file wayBackFile
	if err := json.Unmarshal(text, &file); err != nil {
		return WayBack{}, fmt.Errorf("%s is damaged; delete it, and the next start writes it anew: %w", path, err)
	}
	if file.Version != wayBackVersion {
		return WayBack{}, fmt.Errorf("%s has format version %d; this build reads %d", path, file.Version, wayBackVersion)
	}
	return file.WayBack, nil
}

// SaveWayBack durably replaces a home's note.
func SaveWayBack(conf *cfg.Config, note WayBack) error {
	text, err := json.Marshal(wayBackFile{wayBackVersion, note})
	if err != nil {
		return err
	}
	return writeFile(wayBackPath(conf), append(text, '\n'), publicFile)
}
