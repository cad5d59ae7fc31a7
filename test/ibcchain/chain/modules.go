package chain

import (
	"cosmossdk.io/x/upgrade"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	"github.com/cosmos/cosmos-sdk/x/bank"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	"github.com/cosmos/cosmos-sdk/x/distribution"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/slashing"
	"github.com/cosmos/cosmos-sdk/x/staking"
	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	ibc "github.com/cosmos/ibc-go/v10/modules/core"
	tendermint "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
)

// moduleBasics returns the parts of the modules that need no state.
func moduleBasics() module.BasicManager {
	return module.NewBasicManager(
		auth.AppModuleBasic{},
		bank.AppModuleBasic{},
		consensus.AppModuleBasic{},
		distribution.AppModuleBasic{},
		genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
		ibc.AppModuleBasic{},
		slashing.AppModuleBasic{},
		staking.AppModuleBasic{},
		tendermint.AppModuleBasic{},
		transfer.AppModuleBasic{},
		upgrade.AppModuleBasic{},
	)
}

// newModules lists the modules in an order that suits genesis and every block.
// An upgrade halts the chain before anything else runs. The genesis
// transactions run last, when all the state they touch exists.
func newModules(base *baseapp.BaseApp, enc client.Context, k *keepers) *module.Manager {
	return module.NewManager(
		upgrade.NewAppModule(k.upgrade, accountAddresses),
		consensus.NewAppModule(enc.Codec, k.consensus),
		auth.NewAppModule(enc.Codec, k.accounts, nil, nil),
		bank.NewAppModule(enc.Codec, k.bank, k.accounts, nil),
		distribution.NewAppModule(enc.Codec, k.distribution, k.accounts, k.bank, k.staking, nil),
		staking.NewAppModule(enc.Codec, k.staking, k.accounts, k.bank, nil),
		slashing.NewAppModule(enc.Codec, k.slashing, k.accounts, k.bank, k.staking, nil, enc.InterfaceRegistry),
		ibc.NewAppModule(k.ibc),
		tendermint.NewAppModule(k.lightClients),
		transfer.NewAppModule(k.transfer),
		genutil.NewAppModule(k.accounts, k.staking, base, enc.TxConfig),
	)
}
