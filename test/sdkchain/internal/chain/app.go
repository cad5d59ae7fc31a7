package chain

import (
	"encoding/json"
	"fmt"

	"cosmossdk.io/log/v2"
	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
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

// optimisticExecutionFlag makes the application execute a block as soon as it
// has accepted the proposal. The SDK's own mempool is switched on by the SDK's
// flag, --mempool.max-txs, and snapshots by --state-sync.snapshot-interval.
const optimisticExecutionFlag = "optimistic-execution"

// app is the ABCI application.
type app struct {
	*baseapp.BaseApp
	enc     encoding
	modules *module.Manager
}

func newApp(logger log.Logger, db dbm.DB, settings servertypes.AppOptions, enc encoding) (*app, error) {
	options := server.DefaultBaseappOptions(settings)
	if cast.ToBool(settings.Get(optimisticExecutionFlag)) {
		options = append(options, baseapp.SetOptimisticExecution())
	}
	base := baseapp.NewBaseApp(chainName, logger, db, enc.txs.TxDecoder(), options...)
	base.SetInterfaceRegistry(enc.registry)
	base.SetTxEncoder(enc.txs.TxEncoder())

	keepers := newKeepers(base, enc)
	a := &app{BaseApp: base, enc: enc, modules: newModules(base, enc, keepers)}
	if err := a.modules.RegisterServices(module.NewConfigurator(enc.codec, base.MsgServiceRouter(), base.GRPCQueryRouter())); err != nil {
		return nil, err
	}
	checkTx, err := ante.NewAnteHandler(ante.HandlerOptions{
		AccountKeeper:   keepers.accounts,
		BankKeeper:      keepers.bank,
		SignModeHandler: enc.txs.SignModeHandler(),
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
	return a.modules.InitGenesis(ctx, a.enc.codec, state)
}

// RegisterAPIRoutes serves the modules' queries and transactions over REST.
func (a *app) RegisterAPIRoutes(rest *api.Server, _ serverconfig.APIConfig) {
	moduleBasics().RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
	authtx.RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
	cmtservice.RegisterGRPCGatewayRoutes(rest.ClientCtx, rest.GRPCGatewayRouter)
}

// RegisterTxService serves simulation, broadcast and look-up of transactions.
func (a *app) RegisterTxService(clientCtx client.Context) {
	authtx.RegisterTxService(a.GRPCQueryRouter(), clientCtx, a.Simulate, a.enc.registry)
}

// RegisterTendermintService serves blocks and validator sets from the engine's RPC.
func (a *app) RegisterTendermintService(clientCtx client.Context) {
	cmtservice.RegisterTendermintService(clientCtx, a.GRPCQueryRouter(), a.enc.registry, a.Query)
}

// RegisterNodeService serves the node's settings and status.
func (a *app) RegisterNodeService(clientCtx client.Context, config serverconfig.Config) {
	nodeservice.RegisterNodeService(clientCtx, a.GRPCQueryRouter(), config, a.CommitMultiStore().EarliestVersion)
}
