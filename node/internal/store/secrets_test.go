package store

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
)

func TestSecretsLastOnlyAsLongAsTheyAreNeeded(t *testing.T) {
	path := filepath.Join(t.TempDir(), "secrets")
	file := Secrets(path)
	forEpoch := func(epoch uint64, carried []byte) [][]byte {
		var public []byte
		if carried != nil {
			var err error
			public, err = crypto.EncryptionKeyOf(carried)
			require.NoError(t, err)
		}
		secrets, err := file.ForEpoch(epoch, public)
		require.NoError(t, err)
		return secrets
	}
	first := forEpoch(1, nil)
	require.Len(t, first, 1)
	require.Equal(t, first, forEpoch(1, nil), "a restart finds the same secret")
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())

	second := forEpoch(2, first[0])
	require.Equal(t, first, second[1:])
	third := forEpoch(3, second[0])
	require.Equal(t, second[:1], third[1:])
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NotContains(t, string(content), string(first[0]))

	require.NoError(t, file.EraseBefore(3))
	require.FileExists(t, path)
	require.NoError(t, file.EraseBefore(4))
	require.NoFileExists(t, path)

	require.NoError(t, os.WriteFile(path, []byte("junk"), 0o600))
	_, err = file.ForEpoch(5, nil)
	require.ErrorContains(t, err, path+" is damaged")
}
