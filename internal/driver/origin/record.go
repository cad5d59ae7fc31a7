package origin

import (
	"fmt"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Source is what an origin's record is made from.
type Source struct {
	States interface {
		LoadValidators(height int64) (*types.ValidatorSet, error)
	}
	Blocks interface {
		LoadBlockMeta(height int64) *types.BlockMeta
	}
	GenesisTime   time.Time
	MaxValidators int
	Pipelined     bool
	// Rules are those of a chain that begins in version 2.
	Rules pb.Rules
}

// Record returns the first epoch of the consensus chain that starts at the
// current origin. params must be the same text on every node.
func (s Source) Record(p *chain.Progress, params string) (*pb.EpochRecord, error) {
	validators, err := s.States.LoadValidators(p.Origin + 1)
	if err != nil {
		return nil, fmt.Errorf("validators after the origin: %w", err)
	}
	at, hash := s.GenesisTime, []byte(nil)
	if p.Origin == p.State.LastBlockHeight && p.Origin > 0 {
		at, hash = p.State.LastBlockTime, p.State.LastBlockID.Hash
	} else if p.Origin >= p.State.InitialHeight {
		meta := s.Blocks.LoadBlockMeta(p.Origin)
		if meta == nil {
			return nil, fmt.Errorf("block %d, after which LinSBFT took over, is not stored", p.Origin)
		}
		at, hash = meta.Header.Time, meta.BlockID.Hash
	}
	seed := Seed(p.State.ChainID, params, hash)
	if p.OriginVersion == consensus.Version {
		return consensus.Origin(chain.Committee(validators, s.MaxValidators), p.Origin, at.UnixNano(), seed), nil
	}
	if s.Rules.Version != p.OriginVersion {
		return nil, fmt.Errorf("the chain begins in protocol version %d, for which the driver was given no rules", p.OriginVersion)
	}
	committee := chain.CommitteeUnder(s.Rules, s.Pipelined, validators, s.MaxValidators)
	return consensus.OriginUnder(&s.Rules, committee, p.Origin, at.UnixNano(), seed), nil
}

// Seed returns an origin's seed. blockHash is empty for an origin at genesis.
func Seed(chainID, params string, blockHash []byte) []byte {
	return tmhash.Sum(fmt.Appendf(nil, "%q %q %X", chainID, params, blockHash))
}
