//go:build e2e

package adoption

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/testnet"
)

// signer is CometBFT's priv_val_server, with a node's key.
type signer struct {
	command []string
	dir     string
	runs    int
	process *testnet.Process
}

// useSigner takes the consensus key out of the home, so that only the signer can vote with it.
func (n *node) useSigner(program, chainID string) {
	n.t.Helper()
	dir := n.config.RootDir + "-signer"
	key, state := filepath.Join(dir, "key.json"), filepath.Join(dir, "state.json")
	require.NoError(n.t, os.Mkdir(dir, 0o700))
	require.NoError(n.t, os.Rename(n.config.PrivValidatorKeyFile(), key))
	require.NoError(n.t, os.Rename(n.config.PrivValidatorStateFile(), state))
	n.config.PrivValidatorListenAddr = "tcp://" + n.address(signerPort)
	n.saveConfig()
	n.signer = &signer{dir: dir, command: []string{
		program, "-addr", n.config.PrivValidatorListenAddr, "-chain-id", chainID, "-priv-key", key, "-priv-state", state,
	}}
}

// startSigner waits until the node listens, since priv_val_server dials for one second only.
func (n *node) startSigner() {
	n.t.Helper()
	n.eventually("the signer's port", func(ctx context.Context) error { return n.probe(ctx, signerPort) })
	s := n.signer
	s.runs++
	s.process = testnet.StartProcess(n.t, filepath.Join(s.dir, fmt.Sprintf("%d.log", s.runs)), s.command...)
}
