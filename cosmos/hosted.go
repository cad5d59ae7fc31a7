package cosmos

import (
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
)

// hostedApp is the application as the SDK's servers see it. Its services reach the
// engine in process, and so work without an RPC listener and outside its limits.
type hostedApp struct {
	servertypes.Application
	engine *engine
}

// local leaves the context as it is if the engine has failed, for the servers are then about to stop.
func (a hostedApp) local(clientCtx client.Context) client.Context {
	clientCtx, _ = a.engine.attach(clientCtx)
	return clientCtx
}

func (a hostedApp) RegisterTxService(clientCtx client.Context) {
	a.Application.RegisterTxService(a.local(clientCtx))
}

func (a hostedApp) RegisterTendermintService(clientCtx client.Context) {
	a.Application.RegisterTendermintService(a.local(clientCtx))
}

func (a hostedApp) RegisterNodeService(clientCtx client.Context, conf serverconfig.Config) {
	a.Application.RegisterNodeService(a.local(clientCtx), conf)
}

func (a hostedApp) RegisterAPIRoutes(rest *api.Server, conf serverconfig.APIConfig) {
	rest.ClientCtx = a.local(rest.ClientCtx)
	a.Application.RegisterAPIRoutes(rest, conf)
}

// Close stops the engine first. It is still running if the SDK could not make a server.
func (a hostedApp) Close() error {
	a.engine.close()
	return a.Application.Close()
}
