// Package extras holds the features that need CometBFT v0.39 or later: libp2p and the "app" mempool.
// Package node has them always, and package [portable] through an option:
//
//	portable.Run(ctx, conf, portable.WithExtras(extras.All()))
package extras

import (
	"github.com/linsbft/linsbft/internal/driver/app/txcalls"
	"github.com/linsbft/linsbft/node/internal/network/libp2p"
	"github.com/linsbft/linsbft/node/internal/plugin"
	"github.com/linsbft/linsbft/node/portable"
)

// All returns every such feature. config.toml says which are used.
func All() portable.Extras {
	return plugin.Pack(plugin.Parts{Libp2p: libp2p.Stack{}, AppMempool: newAppMempool, Calls: txcalls.Calls{}})
}
