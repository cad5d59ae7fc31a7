package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node"
)

func (e *exam) checkGenesis() bool {
	var err error
	if e.genesis, err = home.LoadGenesis(e.conf.GenesisFile()); err != nil {
		e.problem("%v", err)
		return false
	}
	doc := e.genesis.Doc
	e.fine("Chain %q runs in %s mode.", doc.ChainID, e.genesis.Params.Mode)
	for _, v := range doc.Validators {
		e.validators = append(e.validators, types.NewValidator(v.PubKey, v.Power))
	}
	if wait := time.Until(doc.GenesisTime); wait > 0 {
		e.warn("The genesis time is %v away, and the node will wait for it.", wait.Round(time.Second))
	}
	if e.genesis.Params.Mode == home.Pipelined && doc.ConsensusParams.ABCI.VoteExtensionsEnableHeight > 0 {
		e.problem("The genesis file enables vote extensions, which pipelined mode does not have.")
	}
	return true
}

func (e *exam) checkSettings(certificates string) {
	unsupported := node.Unsupported(e.conf, node.Mode(e.genesis.Params.Mode))
	var err error
	if e.wanted, err = e.genesis.Params.WantedRules(certificates); err != nil {
		e.wanted, unsupported = e.genesis.Params.Rules(), append(unsupported, err)
	}
	for _, err := range unsupported {
		e.problem("%v.", err)
	}
	if len(unsupported) == 0 {
		e.fine("LinSBFT supports every setting in config.toml.")
	}
}

func (e *exam) checkKeys() {
	secrets, _ := filepath.Glob(filepath.Join(home.DataDir(e.conf), "*", "secrets"))
	remote := e.conf.PrivValidatorListenAddr != ""
	if _, err := os.Stat(home.VotingKeysFile(e.conf)); err == nil {
		secrets = append(secrets, home.VotingKeysFile(e.conf))
	} else if remote {
		e.warn("The key is in a remote signer, and this node has no voting key yet. It can vote at once after a swap only if CometBFT stops at a halt or upgrade height.")
	}
	for _, path := range []string{e.conf.PrivValidatorKeyFile(), e.conf.NodeKeyFile()} {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			if remote && path == e.conf.PrivValidatorKeyFile() {
				continue
			}
			e.warn("%s is missing, so the node will make a new key.", path)
		} else if _, err := home.ReadKey(path); err != nil {
			e.problem("%v", err)
		} else {
			secrets = append(secrets, path)
		}
	}
	exposed := slices.DeleteFunc(slices.Clone(secrets), func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || info.Mode().Perm()&0o077 == 0
	})
	for _, path := range exposed {
		e.problem("Other users can read %s. Run: chmod 600 %q", path, path)
	}
	if len(exposed) == 0 && len(secrets) > 0 {
		e.fine("Only their owner can read the keys.")
	}
}
