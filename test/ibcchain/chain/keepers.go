package chain

import (
	"cosmossdk.io/core/store"
	storetypes "cosmossdk.io/store/types"
	upgradekeeper "cosmossdk.io/x/upgrade/keeper"
	upgradetypes "cosmossdk.io/x/upgrade/types"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/runtime"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authkeeper "github.com/cosmos/cosmos-sdk/x/auth/keeper"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	consensuskeeper "github.com/cosmos/cosmos-sdk/x/consensus/keeper"
	consensustypes "github.com/cosmos/cosmos-sdk/x/consensus/types"
	distributionkeeper "github.com/cosmos/cosmos-sdk/x/distribution/keeper"
	distributiontypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
	slashingkeeper "github.com/cosmos/cosmos-sdk/x/slashing/keeper"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	transferkeeper "github.com/cosmos/ibc-go/v10/modules/apps/transfer/keeper"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	porttypes "github.com/cosmos/ibc-go/v10/modules/core/05-port/types"
	"github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	tendermint "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
)

// moduleAccounts maps the accounts that modules own to their permissions.
var moduleAccounts = map[string][]string{
	authtypes.FeeCollectorName:     nil,
	distributiontypes.ModuleName:   nil,
	stakingtypes.BondedPoolName:    {authtypes.Burner, authtypes.Staking},
	stakingtypes.NotBondedPoolName: {authtypes.Burner, authtypes.Staking},
	transfertypes.ModuleName:       {authtypes.Minter, authtypes.Burner},
}

type keepers struct {
	accounts     authkeeper.AccountKeeper
	bank         bankkeeper.BaseKeeper
	consensus    consensuskeeper.Keeper
	distribution distributionkeeper.Keeper
	slashing     slashingkeeper.Keeper
	staking      *stakingkeeper.Keeper
	upgrade      *upgradekeeper.Keeper
	ibc          *ibckeeper.Keeper
	transfer     transferkeeper.Keeper
	lightClients tendermint.LightClientModule
}

// newKeepers mounts a store on base for each module and connects the keepers.
func newKeepers(base *baseapp.BaseApp, enc client.Context, home string) *keepers {
	mount := func(name string) store.KVStoreService {
		key := storetypes.NewKVStoreKey(name)
		base.MountStores(key)
		return runtime.NewKVStoreService(key)
	}
	authority := sdk.AccAddress(Authority().PubKey().Address()).String()
	noDeposits := make(map[string]bool)
	for name := range moduleAccounts {
		noDeposits[authtypes.NewModuleAddress(name).String()] = true
	}

	var k keepers
	k.consensus = consensuskeeper.NewKeeper(enc.Codec, mount(consensustypes.StoreKey), authority, runtime.EventService{})
	k.accounts = authkeeper.NewAccountKeeper(enc.Codec, mount(authtypes.StoreKey), authtypes.ProtoBaseAccount,
		moduleAccounts, accountAddresses, sdk.Bech32PrefixAccAddr, authority)
	k.bank = bankkeeper.NewBaseKeeper(enc.Codec, mount(banktypes.StoreKey), k.accounts, noDeposits, authority, base.Logger())
	k.staking = stakingkeeper.NewKeeper(enc.Codec, mount(stakingtypes.StoreKey), k.accounts, k.bank, authority,
		operatorAddresses, consensusAddresses)
	k.distribution = distributionkeeper.NewKeeper(enc.Codec, mount(distributiontypes.StoreKey), k.accounts, k.bank, k.staking,
		authtypes.FeeCollectorName, authority)
	k.slashing = slashingkeeper.NewKeeper(enc.Codec, enc.LegacyAmino, mount(slashingtypes.StoreKey), k.staking, authority)
	k.staking.SetHooks(stakingtypes.NewMultiStakingHooks(k.distribution.Hooks(), k.slashing.Hooks()))
	k.upgrade = upgradekeeper.NewKeeper(nil, mount(upgradetypes.StoreKey), enc.Codec, home, base, authority)

	k.ibc = ibckeeper.NewKeeper(enc.Codec, mount(exported.StoreKey), nil, k.upgrade, authority)
	k.transfer = transferkeeper.NewKeeper(enc.Codec, mount(transfertypes.StoreKey), nil, k.ibc.ChannelKeeper, k.ibc.ChannelKeeper,
		base.MsgServiceRouter(), k.accounts, k.bank, authority)
	k.ibc.SetRouter(porttypes.NewRouter().AddRoute(transfertypes.ModuleName, transfer.NewIBCModule(k.transfer)))
	k.lightClients = tendermint.NewLightClientModule(enc.Codec, k.ibc.ClientKeeper.GetStoreProvider())
	k.ibc.ClientKeeper.AddRoute(tendermint.ModuleName, &k.lightClients)
	return &k
}
