package portable

import (
	"errors"
	"fmt"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/comet"
	"github.com/linsbft/linsbft/internal/guardian"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/database"
	"github.com/linsbft/linsbft/node/internal/plugin"
)

func (n *node) loadHome() (err error) {
	if err := n.conf.ValidateBasic(); err != nil {
		return fmt.Errorf("config.toml: %w", err)
	}
	if n.genesis, err = home.LoadGenesis(n.conf.GenesisFile()); err != nil {
		return err
	}
	if err := errors.Join(unsupported(n.conf, Mode(n.genesis.Params.Mode), n.extras)...); err != nil {
		return err
	}
	if err := n.chooseRules(); err != nil {
		return err
	}
	if err := n.lockHome(); err != nil {
		return err
	}
	if n.nodeKey, err = home.LoadNodeKey(n.conf); err != nil {
		return err
	}
	return n.loadValidator()
}

func (n *node) chooseRules() (err error) {
	var form string
	if n.certificates != nil {
		form = *n.certificates
	} else if form, err = home.LoadCertificates(n.conf.RootDir); err != nil {
		return err
	}
	wanted, err := n.genesis.Params.WantedRules(form)
	n.wantListed = wanted.ListedOnly
	return err
}

// Unsupported lists the settings that keep a node from starting, each with what to do about it.
// Of the options, only [WithExtras] matters.
func Unsupported(conf *cfg.Config, mode Mode, opts ...Option) []error {
	return unsupported(conf, mode, collect(opts).extras)
}

func unsupported(conf *cfg.Config, mode Mode, extras plugin.Parts) []error {
	var problems []error
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	badAddress := guardian.CheckAddress(conf.PrivValidatorListenAddr)
	refuse(badAddress != nil, "priv_validator_laddr: %w", badAddress)
	refuse(conf.Consensus.TimeoutPropose < time.Millisecond,
		"consensus.timeout_propose is %v, but it is the first round's time-out: set it to 1ms or more", conf.Consensus.TimeoutPropose)
	refuse(mode == Pipelined && !floods(conf),
		"mempool.type is %q, but pipelined mode never calls PrepareProposal, so blocks would stay empty: set it to \"flood\"",
		conf.Mempool.Type)
	if err := database.CheckBackend(dbm.BackendType(conf.DBBackend)); err != nil {
		problems = append(problems, err)
	}
	const remedy = "or build it with CometBFT v0.39 or later and portable.WithExtras"
	refuse(conf.Mempool.Type == comet.MempoolTypeApp && extras.AppMempool == nil,
		"mempool.type is \"app\", but this program lacks that mempool: set it to \"flood\", %s", remedy)
	refuse(comet.Libp2pEnabled(conf.P2P) && extras.Libp2p == nil,
		"p2p.libp2p.enabled is set, but this program lacks libp2p: set it to false, %s", remedy)
	return problems
}

func (n *node) lockHome() error {
	unlock, err := home.Lock(n.conf)
	if err == nil {
		n.onClose(unlock)
	}
	return err
}

// noCometEvidence refuses CometBFT's evidence types, which rest on votes that pipelined mode does not make.
type noCometEvidence struct{ sm.EmptyEvidencePool }

func (noCometEvidence) AddEvidence(types.Evidence) error {
	return errors.New("pipelined mode has no CometBFT votes, so it takes no CometBFT evidence")
}
