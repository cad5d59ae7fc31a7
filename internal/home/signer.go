package home

import (
	"errors"
	"io/fs"
	"path/filepath"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/privval"
)

// VotingKeysFile lies beside the node's key, and not in the data, which operators reset and publish.
func VotingKeysFile(conf *cfg.Config) string {
	return filepath.Join(filepath.Dir(conf.NodeKeyFile()), "voting_keys.json")
}

// LoadSignState returns the last precommit that a remote signer gave this node.
// The file may be missing, since the signer keeps its own.
func LoadSignState(conf *cfg.Config) (state privval.FilePVLastSignState, err error) {
	if err = readSignState(conf.PrivValidatorStateFile(), &state); errors.Is(err, fs.ErrNotExist) {
		return privval.FilePVLastSignState{}, nil
	}
	return state, err
}

// SaveSignState stores what [LoadSignState] returns.
func SaveSignState(conf *cfg.Config, state privval.FilePVLastSignState) error {
	return writeSecret(conf.PrivValidatorStateFile(), state)
}

// ReadSecret returns the text of a key file.
func ReadSecret(path string) ([]byte, error) { return readText(path, maxKeyBytes) }

// WriteSecret durably replaces a file that only its owner may read.
func WriteSecret(path string, text []byte) error { return writeFile(path, text, privateFile) }
