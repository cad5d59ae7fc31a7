package statesync

import (
	"context"

	sm "github.com/cometbft/cometbft/state"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	"github.com/linsbft/linsbft/light"
)

// Locate finds the origin and the epoch that go with a state which the node already holds, so the result has no commit.
// The state's last block is the trusted one. No trust period applies, as none does to block sync from a stored state.
func Locate(ctx context.Context, genesis *home.Genesis, addresses []string, state sm.State) (*Start, error) {
	servers, err := fetch.Servers(addresses)
	if err != nil {
		return nil, err
	}
	start, p := &Start{State: state}, &provider{genesis: genesis, servers: servers}
	return start, p.place(ctx, start, func() (*light.Client, error) {
		trust := light.Trust{Height: state.LastBlockHeight, Hash: state.LastBlockID.Hash}
		return light.New(ctx, light.Config{Genesis: genesis, Servers: addresses, Trust: trust})
	})
}
