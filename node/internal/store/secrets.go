package store

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/linsbft/linsbft/crypto"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const secretsVersion = 1

// Secrets is the path of the file with a validator's DKG encryption secrets. A
// share is never stored: the chain holds it, encrypted to one of these.
type Secrets string

// ForEpoch returns the epoch's own secret, made if need be, and then the one
// behind the carried key. It erases older ones, and with them the old shares.
func (s Secrets) ForEpoch(epoch uint64, carried []byte) ([][]byte, error) {
	file, err := s.read()
	if err != nil {
		return nil, err
	}
	held := len(file.Secrets)
	file.Secrets = slices.DeleteFunc(file.Secrets, func(e *nodepb.EpochSecret) bool {
		public, err := crypto.EncryptionKeyOf(e.Secret)
		return e.Epoch < epoch && (err != nil || !bytes.Equal(public, carried))
	})
	changed := len(file.Secrets) != held
	if !slices.ContainsFunc(file.Secrets, func(e *nodepb.EpochSecret) bool { return e.Epoch == epoch }) {
		secret, err := crypto.NewEncryptionSecret(rand.Reader)
		if err != nil {
			return nil, err
		}
		file.Secrets, changed = append(file.Secrets, &nodepb.EpochSecret{Epoch: epoch, Secret: secret}), true
	}
	var secrets [][]byte
	for _, e := range file.Secrets {
		if e.Epoch == epoch {
			secrets = slices.Insert(secrets, 0, e.Secret)
		} else if e.Epoch < epoch {
			secrets = append(secrets, e.Secret)
		}
	}
	if !changed {
		return secrets, nil
	}
	encoded, err := file.Marshal()
	if err != nil {
		return nil, err
	}
	return secrets, replaceFile(string(s), encoded)
}

// EraseBefore erases the secrets of earlier epochs, for a validator that has lost its seat.
func (s Secrets) EraseBefore(epoch uint64) error {
	file, err := s.read()
	if err != nil || len(file.Secrets) == 0 || file.Secrets[len(file.Secrets)-1].Epoch >= epoch {
		return err
	}
	return os.Remove(string(s))
}

func (s Secrets) read() (*nodepb.Secrets, error) {
	encoded, err := os.ReadFile(string(s))
	if errors.Is(err, fs.ErrNotExist) {
		return &nodepb.Secrets{Version: secretsVersion}, nil
	}
	if err != nil {
		return nil, err
	}
	var file nodepb.Secrets
	if err := file.Unmarshal(encoded); err != nil || file.Version != secretsVersion {
		return nil, errors.Join(fmt.Errorf("%s is damaged or not of format version %d; without the file, "+
			"this validator votes with its consensus key alone until the next epoch", s, secretsVersion), err)
	}
	return &file, nil
}
