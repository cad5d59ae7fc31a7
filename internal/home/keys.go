package home

import (
	"errors"
	"fmt"
	"io/fs"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
)

// LoadValidator returns the home's consensus key with its signing state, and
// generates the key if there is none. A key without a signing state is an
// error, because it may have signed before.
func LoadValidator(conf *cfg.Config) (*privval.FilePV, error) {
	found, err := exists(conf.PrivValidatorKeyFile())
	if err != nil {
		return nil, err
	}
	if !found {
		if err := generateValidator(conf); err != nil {
			return nil, err
		}
	}
	key, err := ReadKey(conf.PrivValidatorKeyFile())
	if err != nil {
		return nil, err
	}
	validator := privval.NewFilePV(key, conf.PrivValidatorKeyFile(), conf.PrivValidatorStateFile())
	if err := readSignState(conf.PrivValidatorStateFile(), &validator.LastSignState); err != nil {
		return nil, err
	}
	return validator, nil
}

// LoadNodeKey returns the key that identifies the node to its peers, and
// generates it if there is none.
func LoadNodeKey(conf *cfg.Config) (*p2p.NodeKey, error) {
	path := conf.NodeKeyFile()
	err := ifAbsent(path, func() error { return writeSecret(path, p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}) })
	if err != nil {
		return nil, err
	}
	key, err := ReadKey(path)
	if err != nil {
		return nil, err
	}
	return &p2p.NodeKey{PrivKey: key}, nil
}

// ReadKey returns the private key in a validator's or a node's key file.
func ReadKey(path string) (crypto.PrivKey, error) {
	text, err := readJSON(path, maxKeyBytes)
	if err != nil {
		return nil, err
	}
	var file struct {
		PrivKey crypto.PrivKey `json:"priv_key"`
	}
	if err := (jsonDecoder{}).decode("", text, &file); err != nil {
		return nil, at(path, err)
	}
	if err := CheckPrivKey(file.PrivKey); err != nil {
		return nil, fmt.Errorf("%s: priv_key: %w", path, err)
	}
	return file.PrivKey, nil
}

// CheckPrivKey signs with the key, since that is the one test that all key
// types share. CometBFT's keys panic when they have the wrong length.
func CheckPrivKey(key crypto.PrivKey) (err error) {
	if key == nil {
		return errors.New("the key is missing")
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("not a usable %s key: %v", key.Type(), cause)
		}
	}()
	probe := []byte("linsbft key file check")
	signature, err := key.Sign(probe)
	if err != nil {
		return err
	}
	if !key.PubKey().VerifySignature(probe, signature) {
		return errors.New("the key is damaged: its signatures do not match its public half")
	}
	return nil
}

// generateValidator writes the state before the key, so that a crash never
// leaves a key without one. It keeps a state that is already there: the
// operator may be about to put the real key back.
func generateValidator(conf *cfg.Config) error {
	statePath := conf.PrivValidatorStateFile()
	if err := ifAbsent(statePath, func() error { return writeSecret(statePath, privval.FilePVLastSignState{}) }); err != nil {
		return err
	}
	return writeSecret(conf.PrivValidatorKeyFile(), privval.GenFilePV("", "").Key)
}

func readSignState(path string, state *privval.FilePVLastSignState) error {
	text, err := readJSON(path, maxKeyBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the validator key has no signing state, so it could sign twice; restore the file, "+
			`or write {"height":"0","round":0,"step":0} to it if this key has never signed on this chain: %w`, err)
	}
	if err != nil {
		return err
	}
	// A missing number must not pass for 0, which would let the key sign again.
	state.Height, state.Round, state.Step = -1, -1, -1
	if err := (jsonDecoder{}).decode("", text, state); err != nil {
		return at(path, err)
	}
	const lastStep = 3 // a precommit
	switch {
	case state.Height < 0:
		return fmt.Errorf("%s: height is missing or negative", path)
	case state.Round < 0:
		return fmt.Errorf("%s: round is missing or negative", path)
	case state.Step < 0 || state.Step > lastStep:
		return fmt.Errorf("%s: step is missing or not from 0 to %d", path, lastStep)
	case state.SignBytes != nil && state.Signature == nil:
		return fmt.Errorf("%s: there are signbytes but no signature", path)
	}
	return nil
}

func writeSecret[T p2p.NodeKey | privval.FilePVKey | privval.FilePVLastSignState](path string, content T) error {
	text, err := cmtjson.MarshalIndent(content, "", "  ")
	if err != nil {
		return at(path, err)
	}
	return writeFile(path, append(text, '\n'), privateFile)
}
