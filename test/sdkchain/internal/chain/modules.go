package chain

import (
	"cosmossdk.io/core/store"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/runtime"
	storetypes "github.com/cosmos/cosmos-sdk/store/v2/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	authkeeper "github.com/cosmos/cosmos-sdk/x/auth/keeper"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/bank"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	consensuskeeper "github.com/cosmos/cosmos-sdk/x/consensus/keeper"
	consensustypes "github.com/cosmos/cosmos-sdk/x/consensus/types"
	"github.com/cosmos/cosmos-sdk/x/distribution"
	distributionkeeper "github.com/cosmos/cosmos-sdk/x/distribution/keeper"
	distributiontypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
	"github.com/cosmos/cosmos-sdk/x/evidence"
	evidencekeeper "github.com/cosmos/cosmos-sdk/x/evidence/keeper"
	evidencetypes "github.com/cosmos/cosmos-sdk/x/evidence/types"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/mint"
	mintkeeper "github.com/cosmos/cosmos-sdk/x/mint/keeper"
	minttypes "github.com/cosmos/cosmos-sdk/x/mint/types"
	"github.com/cosmos/cosmos-sdk/x/slashing"
	slashingkeeper "github.com/cosmos/cosmos-sdk/x/slashing/keeper"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	"github.com/cosmos/cosmos-sdk/x/staking"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
)

// moduleAccounts maps the accounts that modules own to their permissions.
var moduleAccounts = map[string][]string{
	authtypes.FeeCollectorName:          nil,
	distributiontypes.ModuleName:        nil,
	minttypes.ModuleName:                {authtypes.Minter},
	stakingtypes.BondedPoolName:         {authtypes.Burner, authtypes.Staking},
	stakingtypes.NotBondedPoolName:      {authtypes.Burner, authtypes.Staking},
	stakingtypes.KeyRotationFeePoolName: {authtypes.Burner},
}

// moduleBasics returns the parts of the modules that need no state.
func moduleBasics() module.BasicManager {
	return module.NewBasicManager(
		auth.AppModuleBasic{},
		bank.AppModuleBasic{},
		consensus.AppModuleBasic{},
		distribution.AppModuleBasic{},
		evidence.AppModuleBasic{},
		genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
		mint.AppModuleBasic{},
		slashing.AppModuleBasic{},
		staking.AppModuleBasic{},
	)
}

type keepers struct {
	accounts     authkeeper.AccountKeeper
	bank         bankkeeper.BaseKeeper
	consensus    consensuskeeper.Keeper
	distribution distributionkeeper.Keeper
	evidence     *evidencekeeper.Keeper
	mint         mintkeeper.Keeper
	slashing     slashingkeeper.Keeper
	staking      *stakingkeeper.Keeper
}

// newKeepers mounts a store on base for each module and connects the keepers.
func newKeepers(base *baseapp.BaseApp, enc encoding) *keepers {
	mount := func(name string) store.KVStoreService {
		key := storetypes.NewKVStoreKey(name)
		base.MountStores(key)
		return runtime.NewKVStoreService(key)
	}
	// The chain has no governance module, so nobody can sign for this authority.
	authority := authtypes.NewModuleAddress("gov").String()
	noDeposits := make(map[string]bool)
	for name := range moduleAccounts {
		noDeposits[authtypes.NewModuleAddress(name).String()] = true
	}

	var k keepers
	k.consensus = consensuskeeper.NewKeeper(enc.codec, mount(consensustypes.StoreKey), authority, runtime.EventService{})
	k.accounts = authkeeper.NewAccountKeeper(enc.codec, mount(authtypes.StoreKey), authtypes.ProtoBaseAccount,
		moduleAccounts, accountAddresses, sdk.Bech32PrefixAccAddr, authority)
	k.bank = bankkeeper.NewBaseKeeper(enc.codec, mount(banktypes.StoreKey), k.accounts, noDeposits, authority, base.Logger())
	k.staking = stakingkeeper.NewKeeper(enc.codec, mount(stakingtypes.StoreKey), k.accounts, k.bank, authority,
		operatorAddresses, consensusAddresses)
	k.mint = mintkeeper.NewKeeper(enc.codec, mount(minttypes.StoreKey), k.staking, k.accounts, k.bank,
		authtypes.FeeCollectorName, authority)
	k.distribution = distributionkeeper.NewKeeper(enc.codec, mount(distributiontypes.StoreKey), k.accounts, k.bank, k.staking,
		authtypes.FeeCollectorName, authority)
	k.slashing = slashingkeeper.NewKeeper(enc.codec, enc.amino, mount(slashingtypes.StoreKey), k.staking, authority)
	k.evidence = evidencekeeper.NewKeeper(enc.codec, mount(evidencetypes.StoreKey), k.staking, k.slashing,
		accountAddresses, runtime.ProvideCometInfoService())
	k.staking.SetHooks(stakingtypes.NewMultiStakingHooks(k.distribution.Hooks(), k.slashing.Hooks()))
	return &k
}

// newModules lists the modules in an order that suits genesis and every block.
// Rewards are paid before slashing changes stakes. Slashing and evidence come
// after staking, whose validators they look up in genesis. The genesis
// transactions run last, when all the state they touch exists.
func newModules(base *baseapp.BaseApp, enc encoding, k *keepers) *module.Manager {
	return module.NewManager(
		consensus.NewAppModule(enc.codec, k.consensus),
		auth.NewAppModule(enc.codec, k.accounts, nil),
		bank.NewAppModule(enc.codec, k.bank, k.accounts),
		mint.NewAppModule(enc.codec, k.mint, k.accounts, nil),
		distribution.NewAppModule(enc.codec, k.distribution, k.accounts, k.bank, k.staking),
		staking.NewAppModule(enc.codec, k.staking, k.accounts, k.bank),
		slashing.NewAppModule(enc.codec, k.slashing, k.accounts, k.bank, k.staking, enc.registry),
		evidence.NewAppModule(*k.evidence),
		genutil.NewAppModule(k.accounts, k.staking, base, enc.txs),
	)
}
