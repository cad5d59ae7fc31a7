package chain

import (
	"encoding/json"
	"fmt"

	"cosmossdk.io/log"
	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth/ante"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
	"github.com/spf13/cast"
)

// app is the ABCI application.
type app struct {
	*baseapp.BaseApp
	enc     client.Context
	modules *module.Manager
}

func newApp(logger log.Logger, db dbm.DB, settings servertypes.AppOptions, enc client.Context, upgrades []Upgrade) (*app, error) {
	base := baseapp.NewBaseApp(name, logger, db, enc.TxConfig.TxDecoder(), server.DefaultBaseappOptions(settings)...)
	base.SetInterfaceRegistry(enc.InterfaceRegistry)
	base.SetTxEncoder(enc.TxConfig.TxEncoder())

	keepers := newKeepers(base, enc, cast.ToString(settings.Get(flags.FlagHome)))
	a := &app{BaseApp: base, enc: enc, modules: newModules(base, enc, keepers)}
	if err := a.modules.RegisterServices(module.NewConfigurator(enc.Codec, base.MsgServiceRouter(), base.GRPCQueryRouter())); err != nil {
		return nil, err
	}
	keepers.upgrade.SetInitVersionMap(a.modules.GetVersionMap())
	for _, upgrade := range upgrades {
		keepers.upgrade.SetUpgradeHandler(string(upgrade), keepState)
	}
	checkTx, err := ante.NewAnteHandler(ante.HandlerOptions{
		AccountKeeper:   keepers.accounts,
		BankKeeper:      keepers.bank,
		SignModeHandler: enc.TxConfig.SignModeHandler(),
	})
	if err != nil {
		return nil, err
	}
	base.SetAnteHandler(checkTx)
	base.SetParamStore(keepers.consensus.ParamsStore)
	base.SetInitChainer(a.initChain)
	base.SetPreBlocker(func(ctx sdk.Context, _ *abci.RequestFinalizeBlock) (*sdk.ResponsePreBlock, error) {
		return a.modules.PreBlock(ctx)
	})
	base.SetBeginBlocker(a.modules.BeginBlock)
	base.SetEndBlocker(a.modules.EndBlock)
	return a, base.LoadLatestVersion()
}

func (a *app) initChain(ctx sdk.Context, request *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	var state map[string]json.RawMessage
	if err := json.Unmarshal(request.AppStateBytes, &state); err != nil {
		return nil, fmt.Errorf("app_state of the genesis file: %w", err)
	}
	return a.modules.InitGenesis(ctx, a.enc.Codec, state)
}

// RegisterAPIRoutes serves the modules' queries and transactions over REST.
func (a *app) RegisterAPIRoutes(rest *api.Server, _ serverconfig.APIConfig) {
	moduleBasics().RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
	authtx.RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
	cmtservice.RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
}

// RegisterTxService serves simulation, broadcast and look-up of transactions.
func (a *app) RegisterTxService(clientCtx client.Context) {
	authtx.RegisterTxService(a.GRPCQueryRouter(), clientCtx, a.Simulate, a.enc.InterfaceRegistry)
}

// RegisterTendermintService serves blocks and validator sets from the engine.
func (a *app) RegisterTendermintService(clientCtx client.Context) {
	cmtservice.RegisterTendermintService(clientCtx, a.GRPCQueryRouter(), a.enc.InterfaceRegistry, a.Query)
}

// RegisterNodeService serves the node's settings and status.
func (a *app) RegisterNodeService(clientCtx client.Context, config serverconfig.Config) {
	nodeservice.RegisterNodeService(clientCtx, a.GRPCQueryRouter(), config)
}
