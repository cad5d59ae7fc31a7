package swap

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"

	dbm "github.com/cometbft/cometbft-db"

	"github.com/linsbft/linsbft/internal/guardian"
)

// The value is the version, and then one or two hashes of signed bytes.
var earlyKey = []byte("linsbft/early")

const earlyVersion = 1

// EarlyNotes tell an early precommit from one under CometBFT, which looks the same in the key's state file.
// They need no sync: a precommit whose note is lost binds the key to its block, which is the safe side.
type EarlyNotes struct {
	DB  dbm.DB
	Key *guardian.Guardian
}

// Note comes before the key signs. It keeps the note of what the state file holds until then.
func (n EarlyNotes) Note(signBytes []byte) error {
	value := append([]byte{earlyVersion}, hashOf(signBytes)...)
	last := n.Key.LastSigned().SignBytes
	early, err := n.has(last)
	if err != nil {
		return err
	}
	if early {
		value = append(value, hashOf(last)...)
	}
	return n.DB.Set(earlyKey, value)
}

func (n EarlyNotes) has(signBytes []byte) (bool, error) {
	value, err := n.DB.Get(earlyKey)
	if err != nil || len(value) == 0 {
		return false, err
	}
	if value[0] != earlyVersion {
		return false, fmt.Errorf("the note of early precommits has format version %d; this build reads %d", value[0], earlyVersion)
	}
	want := hashOf(signBytes)
	return slices.ContainsFunc(slices.Collect(slices.Chunk(value[1:], sha256.Size)), func(h []byte) bool { return bytes.Equal(h, want) }), nil
}

func hashOf(signBytes []byte) []byte {
	hash := sha256.Sum256(signBytes)
	return hash[:]
}
