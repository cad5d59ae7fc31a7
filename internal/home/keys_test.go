package home_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/secp256k1"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

func keyFile(keyType string, key []byte) string {
	return fmt.Sprintf(`{"priv_key": {"type": %q, "value": %q}}`, keyType, base64.StdEncoding.EncodeToString(key))
}

func TestValidatorKeyOfAnotherType(t *testing.T) {
	conf := newHome(t)
	key := secp256k1.GenPrivKey()
	write(t, conf.PrivValidatorKeyFile(), keyFile(secp256k1.PrivKeyName, key))
	validator, err := home.LoadValidator(conf)
	require.NoError(t, err)
	require.Equal(t, key.PubKey().Address(), validator.GetAddress())
}

func TestBadKeyFilesAreNamedAndKept(t *testing.T) {
	damaged := ed25519.GenPrivKey()
	damaged[0] ^= 1
	for text, want := range map[string]string{
		"":                             "the file is empty",
		"{}":                           "priv_key: the key is missing",
		keyFile("unheard-of", damaged): `priv_key: unknown type "unheard-of"`,
		keyFile(ed25519.PubKeyName, damaged[32:]):  "priv_key: invalid type",
		keyFile(ed25519.PrivKeyName, damaged[:20]): "priv_key: not a usable ed25519 key",
		keyFile(ed25519.PrivKeyName, damaged):      "priv_key: the key is damaged",
	} {
		conf := newHome(t)
		write(t, conf.PrivValidatorKeyFile(), text)
		write(t, conf.NodeKeyFile(), text)
		_, err := home.LoadValidator(conf)
		require.ErrorContains(t, err, "priv_validator_key.json: "+want)
		_, err = home.LoadNodeKey(conf)
		require.ErrorContains(t, err, "node_key.json: "+want)
		require.Equal(t, text, read(t, conf.PrivValidatorKeyFile()))
		require.Equal(t, text, read(t, conf.NodeKeyFile()))
	}
}

func TestBadSigningStateIsRefused(t *testing.T) {
	conf := newHome(t)
	for text, want := range map[string]string{
		`null`:                                   "height is missing",
		`{"Heihgt": "7"}`:                        "height is missing",
		`{"height": "7", "round": 0, "step": 9}`: "step is missing or not from 0 to 3",
		`{"height": "7", "round": null, "step": 3}`:                   "round is missing",
		`{"height": 7, "round": "1", "step": "3", "signbytes": "AB"}`: "signbytes but no signature",
	} {
		write(t, conf.PrivValidatorStateFile(), text)
		_, err := home.LoadValidator(conf)
		require.ErrorContains(t, err, "priv_validator_state.json: ")
		require.ErrorContains(t, err, want)
	}
	require.NoError(t, os.Remove(conf.PrivValidatorStateFile()))
	_, err := home.LoadValidator(conf)
	require.ErrorContains(t, err, "could sign twice")
}

func TestNewKeyKeepsTheSigningState(t *testing.T) {
	conf := newHome(t)
	signAt(t, conf, 7)
	require.NoError(t, os.Remove(conf.PrivValidatorKeyFile()))
	validator, err := home.LoadValidator(conf)
	require.NoError(t, err)
	require.EqualValues(t, 7, validator.LastSignState.Height)
}

func TestLinkToAMissingKeyIsNotReplaced(t *testing.T) {
	conf := newHome(t)
	require.NoError(t, os.Remove(conf.PrivValidatorKeyFile()))
	require.NoError(t, os.Symlink(filepath.Join(t.TempDir(), "unmounted"), conf.PrivValidatorKeyFile()))
	_, err := home.LoadValidator(conf)
	require.ErrorIs(t, err, os.ErrNotExist)
}
