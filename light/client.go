// Package light checks blocks of a LinSBFT chain without running a node, and
// without trusting the RPC servers that it reads them from.
//
//	genesis, err := light.LoadGenesis("genesis.json")
//	...
//	client, err := light.New(ctx, light.Config{Genesis: genesis, Servers: []string{"localhost:26657"}})
//	...
//	block, err := client.Verify(ctx, 1234)
//
// A client follows the hand-overs from the committee that it trusts to the one
// that vouches for a block. The block then costs one certificate check, which is
// one pairing check once the epoch has its group key. docs/joining.md says more.
package light

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
)

// Genesis is a chain's genesis file.
type Genesis = home.Genesis

// LoadGenesis reads a genesis file in CometBFT's layout or the Cosmos SDK's.
func LoadGenesis(path string) (*Genesis, error) { return home.LoadGenesis(path) }

// Trust is what a client takes as given. The zero value trusts the validators in
// the genesis file. Otherwise set Hash and one of Height and Epoch.
type Trust struct {
	// Height names a block, and Hash is then its CometBFT block hash.
	Height int64
	// Epoch names an epoch, and Hash is then the hash that /epoch and [Block.EpochHash] give.
	Epoch uint64
	Hash  []byte
}

// Config is what a [Client] works with.
type Config struct {
	Genesis *Genesis
	// Servers are RPC addresses, tried in order until one gives an answer that holds.
	Servers []string
	Trust   Trust
	// TrustPeriod is how long a committee is believed after it was last known to be
	// in office. Keep it below the unbonding time. Zero means for ever.
	TrustPeriod time.Duration
}

// Client verifies blocks. It is safe for concurrent use, and runs one call at a time.
type Client struct {
	genesis *Genesis
	chain   consensus.Chain
	servers []*fetch.Server
	period  time.Duration

	mu sync.Mutex
	// first is the trusted epoch and last the latest one reached. The cache holds some between them.
	first, last *term
	cache       *lru.Cache[uint64, *term]
	// doubt is set while the first epoch could be either of two.
	doubt *doubt
}

// New returns a client once it has the committee that config.Trust stands for.
func New(ctx context.Context, config Config) (*Client, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	servers, err := fetch.Servers(config.Servers)
	if err != nil {
		return nil, err
	}
	params := config.Genesis.Params
	c := &Client{genesis: config.Genesis, servers: servers, period: config.TrustPeriod, chain: consensus.Chain{
		ID: config.Genesis.Doc.ChainID, FaultModel: consensus.FaultModel(params.FaultModel),
		Scheme: consensus.BLS{Curve: crypto.Curve(params.Curve)},
	}}
	if c.cache, err = lru.New[uint64, *term](cachedEpochs); err != nil {
		return nil, err
	}
	switch trust := config.Trust; {
	case trust.Height > 0:
		c.first, err = fetch.First(servers, func(s *fetch.Server) (*term, error) { return c.termOfBlock(ctx, s, trust.Height, trust.Hash, true) })
	case trust.Epoch > 0:
		c.first, err = fetch.First(servers, func(s *fetch.Server) (*term, error) { return c.termOfEpoch(ctx, s, trust.Epoch, trust.Hash) })
	default:
		c.first, err = c.termOfGenesis()
	}
	if err != nil {
		return nil, err
	}
	c.last = c.first
	return c, nil
}

func (c Config) validate() error {
	t := c.Trust
	switch named := t.Height > 0 || t.Epoch > 0; {
	case c.Genesis == nil:
		return errors.New("no genesis file is given")
	case t.Height < 0 || c.TrustPeriod < 0:
		return errors.New("the trusted height and the trust period cannot be negative")
	case t.Height > 0 && t.Epoch > 0:
		return errors.New("trust a height or an epoch, not both")
	case named && len(t.Hash) != tmhash.Size:
		return fmt.Errorf("the trusted hash has %d bytes, not %d", len(t.Hash), tmhash.Size)
	case !named && len(t.Hash) > 0:
		return errors.New("a trusted hash needs the height or the epoch that it belongs to")
	}
	return nil
}

func (c *Client) pipelined() bool { return c.genesis.Params.Mode == home.Pipelined }

// ask runs one call about a height on each server in turn.
func ask[T any](c *Client, height int64, call func(*fetch.Server) (T, error)) (none T, _ error) {
	if first := c.genesis.Doc.InitialHeight; height < first {
		return none, fmt.Errorf("there is no height %d: the chain starts at %d", height, first)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return fetch.First(c.servers, call)
}
