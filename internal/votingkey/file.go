package votingkey

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtbytes "github.com/cometbft/cometbft/libs/bytes"

	"github.com/linsbft/linsbft/internal/home"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const fileVersion = 1

type file struct {
	Version int       `json:"version"`
	Keys    []*secret `json:"keys"`
}

// secret is a voting key with its private half. It never changes.
type secret struct {
	ChainID   string            `json:"chain_id"`
	Validator cmtbytes.HexBytes `json:"validator"`
	Private   ed25519.PrivKey   `json:"private_key"`
	// Public has no signature until the signer has answered.
	Public *pb.VotingKey `json:"authorisation"`
}

func (s *secret) authorised() bool { return len(s.Public.Signature) > 0 }

func readFile(path string) ([]*secret, error) {
	text, err := home.ReadSecret(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var content file
	if err := json.Unmarshal(text, &content); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if content.Version != fileVersion {
		return nil, fmt.Errorf("%s has format version %d; this build reads %d", path, content.Version, fileVersion)
	}
	for i, s := range content.Keys {
		if s == nil || !s.whole() {
			return nil, fmt.Errorf("%s: key %d is damaged", path, i)
		}
	}
	return content.Keys, nil
}

func (s *secret) whole() bool {
	return len(s.Private) == ed25519.PrivateKeySize && home.CheckPrivKey(s.Private) == nil && bytes.Equal(s.Private.PubKey().Bytes(), s.Public.GetKey())
}

func writeFile(path string, keys []*secret) error {
	text, err := json.MarshalIndent(file{fileVersion, keys}, "", "  ")
	if err != nil {
		return err
	}
	return home.WriteSecret(path, append(text, '\n'))
}
