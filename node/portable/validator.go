package portable

import (
	"fmt"

	"github.com/cometbft/cometbft/privval"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/guardian"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/socket"
	"github.com/linsbft/linsbft/internal/votingkey"
	"github.com/linsbft/linsbft/node/internal/network"
)

// validator is the node's consensus key, with what signs for it.
type validator struct {
	guardian *guardian.Guardian
	// votes and seals are the guardian's own signers, or else both the ring.
	votes consensus.Signer
	seals network.Signer
	// ring is nil without a remote signer.
	ring *votingkey.Ring
	book *votingkey.Book
}

func (n *node) loadValidator() error {
	n.book = votingkey.NewBook(n.genesis.Doc.ChainID)
	if n.conf.PrivValidatorListenAddr != "" {
		return n.connectSigner()
	}
	key, err := home.LoadValidator(n.conf)
	if err != nil {
		return err
	}
	n.guardian = guardian.New(key)
	n.votes, n.seals = n.guardian.Consensus(), n.guardian.Network()
	return nil
}

// connectSigner waits for the signer, since only that knows which validator this is.
func (n *node) connectSigner() error {
	address, chainID := n.conf.PrivValidatorListenAddr, n.genesis.Doc.ChainID
	last, err := home.LoadSignState(n.conf)
	if err != nil {
		return err
	}
	socket.RemoveStale(address)
	signer, err := guardian.Listen(address, chainID, n.logger.With("module", "privval"))
	if err != nil {
		return fmt.Errorf("priv_validator_laddr: %w", err)
	}
	n.background(signer.Run)
	n.logger.Info("Listening for the signer", "address", address)
	if err := signer.Await(n.ctx); err != nil {
		return err
	}
	n.guardian = guardian.NewRemote(signer, last, func(state privval.FilePVLastSignState) error { return home.SaveSignState(n.conf, state) })
	n.ring, err = votingkey.OpenRing(home.VotingKeysFile(n.conf), chainID, n.guardian.PubKey())
	n.votes, n.seals = n.ring, n.ring
	return err
}
