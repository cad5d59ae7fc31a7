package abci

import (
	"context"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/internal/driver/app/txcalls"
	"github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Target says where the application is: in process as App, or at config.toml's proxy_app
// and abci as Address and Transport. A built-in application keeps its state in DataDir.
type Target = app.Target

// Conns holds ABCI's four connections: Consensus, Mempool, Query and Snapshot. Close ends them.
type Conns = app.Conns

// BuiltIn lists the applications that CometBFT runs in process by name.
func BuiltIn() []string { return app.BuiltIn() }

// Connect waits for the application until ctx ends. It calls lost if a connection breaks later.
func Connect(ctx context.Context, target Target, metrics *proxy.Metrics, logger log.Logger, lost func(error)) (*Conns, error) {
	return app.ConnectWith(ctx, target, txcalls.Calls{}, metrics, logger, lost)
}

// Payload is the content of one ABCI block, with its encoding and hash. Do not change it.
type Payload = chain.Payload

// NewPayload hashes a payload. keys are its transactions' keys, or nil if they are not at hand.
func NewPayload(content *pb.Payload, keys []types.TxKey) (*Payload, error) {
	return chain.NewPayload(content, keys)
}

// PayloadOf returns the payload that a stored block came from, unless that held
// evidence or was rejected. framed is true in compatible mode.
func PayloadOf(block *types.Block, framed bool) (*Payload, error) {
	return chain.PayloadOf(block, framed)
}

// Committee seats the most powerful validators of a set, without their encryption keys.
func Committee(set *types.ValidatorSet, maxValidators int) []*pb.Member {
	return chain.Committee(set, maxValidators)
}

// StallingStake returns the least power, and its share of the set's, that holds
// f+1 seats and so can stall a chain that counts seats.
func StallingStake(set *types.ValidatorSet, committee []*pb.Member, faults int) (power int64, share float64) {
	return chain.StallingStake(set, committee, faults)
}

// OriginSeed returns an origin's seed. blockHash is empty for an origin at genesis.
func OriginSeed(chainID, params string, blockHash []byte) []byte {
	return origin.Seed(chainID, params, blockHash)
}
