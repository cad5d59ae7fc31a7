// Package home reads and writes a node's home directory, which has CometBFT's
// layout: config.toml, genesis.json, the key files and the data directory.
//
// The readers take files as editors save them (with a byte-order mark, in
// UTF-16, with CRLF, with or without quotes around numbers). Their errors name
// the file, the place in it and the cause.
package home

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"
	cmttime "github.com/cometbft/cometbft/types/time"
)

// DefaultRoot returns the home for a command that is told of none.
func DefaultRoot() string {
	return filepath.Join(os.Getenv("HOME"), ".cometbft")
}

// Root returns the home that the environment or --home names. When the flag is
// given and they disagree, CometBFT takes the config from one and the keys from
// the other, which nobody means, so that is an error here.
func Root(flag string, given bool) (string, error) {
	name, dir := LookupEnv("home")
	if dir == "" {
		name, dir = "TMHOME", os.Getenv("TMHOME")
	}
	if dir == "" {
		return filepath.Abs(flag)
	}
	fromEnv, err := filepath.Abs(dir)
	if err != nil || !given {
		return fromEnv, err
	}
	fromFlag, err := filepath.Abs(flag)
	if err == nil && fromFlag != fromEnv {
		return "", fmt.Errorf("--home is %s but $%s is %s; give only one of them", fromFlag, name, fromEnv)
	}
	return fromFlag, err
}

// DataDir returns the directory for LinSBFT's own data, beside CometBFT's stores.
func DataDir(conf *cfg.Config) string {
	return filepath.Join(conf.DBDir(), "linsbft")
}

// Init creates what the home lacks: config.toml from conf, the keys, and a
// genesis file with params whose only validator is this node. It overwrites nothing.
func Init(conf *cfg.Config, params Params) error {
	if err := params.Validate(); err != nil {
		return err
	}
	if err := os.MkdirAll(conf.DBDir(), privateDir); err != nil {
		return err
	}
	if err := ifAbsent(configPath(conf.RootDir), func() error { return SaveConfig(conf) }); err != nil {
		return err
	}
	if _, err := LoadNodeKey(conf); err != nil {
		return err
	}
	validator, err := LoadValidator(conf)
	if err != nil {
		return err
	}
	return ifAbsent(conf.GenesisFile(), func() error {
		only := types.GenesisValidator{Address: validator.Key.Address, PubKey: validator.Key.PubKey, Power: 10}
		return NewGenesis("test-chain-", []types.GenesisValidator{only}, params).Save(conf.GenesisFile())
	})
}

// NewGenesis returns the genesis of a chain that starts now, with CometBFT's
// default consensus parameters and a random chain id that begins with idPrefix.
func NewGenesis(idPrefix string, validators []types.GenesisValidator, params Params) *Genesis {
	return &Genesis{
		Doc: &types.GenesisDoc{
			GenesisTime:     cmttime.Now(),
			ChainID:         idPrefix + strings.ToLower(rand.Text()[:6]),
			InitialHeight:   1,
			ConsensusParams: types.DefaultConsensusParams(),
			Validators:      validators,
		},
		Params: params,
	}
}

func ifAbsent(path string, create func() error) error {
	if found, err := exists(path); found || err != nil {
		return err
	}
	return create()
}
