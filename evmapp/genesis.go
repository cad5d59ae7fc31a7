package evmapp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"

	"github.com/linsbft/linsbft/evmapp/contracts"
	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/staking"
)

const (
	genesisVersion = 1

	maxChainID    = 1<<53 - 1 // wallets hold it in a JavaScript number
	minGasLimit   = 5_000_000 // a deposit into a full list must fit
	maxGasLimit   = 1_000_000_000
	maxValidators = 1024    // the contract's MAX_BONDED
	maxPeriod     = 1 << 40 // keeps sums of heights and of times far from overflow
	maxStakeBits  = 96
	maxWeiBits    = 192 // keeps the sum of all balances inside 256 bits
)

// Genesis is the app_state of the engine's genesis file. Amounts are in wei
// unless their name says otherwise.
type Genesis struct {
	Version         int    `json:"version"`
	ChainID         uint64 `json:"chain_id"`
	GasLimit        uint64 `json:"gas_limit"`
	BlockRewardGwei uint64 `json:"block_reward_gwei"`
	// IdleSeconds is the least time between a block and an empty successor.
	IdleSeconds uint64 `json:"idle_seconds"`

	// EpochLength must be at least the engine's linsbft.epoch_length, which
	// ABCI does not tell. Otherwise a validator could withdraw while it votes.
	EpochLength      uint64                `json:"epoch_length"`
	MaxValidators    uint16                `json:"max_validators"`
	MinStake         *math.HexOrDecimal256 `json:"min_stake"`
	SlashBasisPoints uint16                `json:"slash_basis_points"`

	// Validators replace those of the genesis file. Their stakes are new coins.
	Validators []Validator        `json:"validators"`
	Alloc      types.GenesisAlloc `json:"alloc"`
}

// Validator is a deposit made at genesis. Its voting power is its stake in whole ether.
type Validator struct {
	PubKey ed25519.PubKey        `json:"pub_key"`
	Owner  common.Address        `json:"owner"`
	Stake  *math.HexOrDecimal256 `json:"stake"`
}

// NewGenesis returns the defaults, with no validators and no funded accounts.
func NewGenesis() *Genesis {
	return &Genesis{
		Version:          genesisVersion,
		ChainID:          1337,
		GasLimit:         100_000_000,
		BlockRewardGwei:  10_000_000,
		IdleSeconds:      1,
		EpochLength:      10_000,
		MaxValidators:    100,
		MinStake:         (*math.HexOrDecimal256)(Ether(1)),
		SlashBasisPoints: 500,
		Alloc:            types.GenesisAlloc{},
	}
}

// Ether returns an amount of ether in wei.
func Ether(amount int64) *big.Int {
	return new(big.Int).Mul(big.NewInt(amount), big.NewInt(params.Ether))
}

// AddValidator adds a deposit for an Ed25519 consensus key.
func (g *Genesis) AddValidator(pubKey []byte, owner common.Address, stake *big.Int) {
	g.Validators = append(g.Validators, Validator{PubKey: pubKey, Owner: owner, Stake: (*math.HexOrDecimal256)(stake)})
}

// AppState checks the genesis and encodes it.
func (g *Genesis) AppState() (json.RawMessage, error) {
	if err := g.validate(); err != nil {
		return nil, err
	}
	return json.MarshalIndent(g, "", "  ")
}

func parseGenesis(appState []byte) (*Genesis, error) {
	if len(bytes.TrimSpace(appState)) == 0 {
		return nil, errors.New("the genesis file has no app_state; run evmapp init")
	}
	decoder := json.NewDecoder(bytes.NewReader(appState))
	decoder.DisallowUnknownFields()
	g := new(Genesis)
	if err := decoder.Decode(g); err != nil {
		return nil, fmt.Errorf("app_state: %w", err)
	}
	return g, g.validate()
}

func (g *Genesis) validate() error {
	if g.Version != genesisVersion {
		return fmt.Errorf("app_state has version %d, and this program reads version %d", g.Version, genesisVersion)
	}
	err := errors.Join(
		inRange("chain_id", g.ChainID, 1, maxChainID),
		inRange("gas_limit", g.GasLimit, minGasLimit, maxGasLimit),
		inRange("idle_seconds", g.IdleSeconds, 1, maxPeriod),
		inRange("epoch_length", g.EpochLength, 0, maxPeriod),
		inRange("max_validators", uint64(g.MaxValidators), 1, maxValidators),
		inRange("slash_basis_points", uint64(g.SlashBasisPoints), 1, 10_000),
		inRange("the number of validators", uint64(len(g.Validators)), 1, maxValidators),
		checkStake("min_stake", g.MinStake, Ether(1)),
	)
	if err != nil {
		return err
	}
	return errors.Join(g.validateValidators(), g.validateAlloc())
}

func (g *Genesis) validateValidators() error {
	seen := map[string]bool{}
	for i, v := range g.Validators {
		switch {
		case len(v.PubKey) != ed25519.PubKeySize:
			return fmt.Errorf("validator %d: pub_key is not an Ed25519 key of %d bytes", i, ed25519.PubKeySize)
		case seen[string(v.PubKey)]:
			return fmt.Errorf("validator %d: pub_key is listed twice", i)
		case v.Owner == common.Address{}:
			return fmt.Errorf("validator %d has no owner", i)
		}
		seen[string(v.PubKey)] = true
		if err := checkStake(fmt.Sprintf("validator %d: stake", i), v.Stake, (*big.Int)(g.MinStake)); err != nil {
			return err
		}
	}
	return nil
}

func (g *Genesis) validateAlloc() error {
	system := ethereumContracts()
	for address, account := range g.Alloc {
		_, reserved := system[address]
		if reserved || address == contracts.StakingAddress() || address == staking.VerifierAddress || address == params.SystemAddress {
			return fmt.Errorf("alloc: address %s is reserved", address)
		}
		if account.Balance == nil || account.Balance.Sign() < 0 || account.Balance.BitLen() > maxWeiBits {
			return fmt.Errorf("alloc: balance of %s must be from 0 to 2^%d-1", address, maxWeiBits)
		}
	}
	return nil
}

func inRange(name string, value, least, most uint64) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %d, and must be from %d to %d", name, value, least, most)
	}
	return nil
}

func checkStake(name string, stake *math.HexOrDecimal256, least *big.Int) error {
	if wei := (*big.Int)(stake); wei == nil || wei.Cmp(least) < 0 || wei.BitLen() > maxStakeBits {
		return fmt.Errorf("%s must be from %s to 2^%d-1 wei", name, least, maxStakeBits)
	}
	return nil
}

// ethereumContracts returns those that the Osaka rules call, and the CREATE2
// factory that deployment tools expect.
func ethereumContracts() types.GenesisAlloc {
	all, alloc := core.SystemContractAllocs(), types.GenesisAlloc{}
	for _, address := range []common.Address{
		params.BeaconRootsAddress, params.HistoryStorageAddress, params.WithdrawalQueueAddress,
		params.ConsolidationQueueAddress, params.DeterministicFactoryAddress,
	} {
		alloc[address] = all[address]
	}
	return alloc
}

// buildGenesis returns Ethereum's genesis and the first validators.
func buildGenesis(req *abci.RequestInitChain) (*core.Genesis, []contracts.Seat, error) {
	g, err := parseGenesis(req.AppStateBytes)
	if err != nil {
		return nil, nil, err
	}
	rules, err := g.stakingRules(req.ConsensusParams)
	if err != nil {
		return nil, nil, err
	}
	var deposits []contracts.Seat
	var owners []common.Address
	for _, v := range g.Validators {
		deposits = append(deposits, contracts.Seat{Key: [32]byte(v.PubKey), Stake: (*big.Int)(v.Stake)})
		owners = append(owners, v.Owner)
	}
	chainParams := chain.Params{ChainID: g.ChainID, BlockRewardGwei: g.BlockRewardGwei, IdleSeconds: g.IdleSeconds}
	genesis := &core.Genesis{
		Config:    chainParams.Config(),
		ExtraData: chainParams.Extra(),
		Timestamp: uint64(max(0, req.Time.Unix())),
		GasLimit:  g.GasLimit,
		Alloc:     ethereumContracts(),
	}
	maps.Copy(genesis.Alloc, g.Alloc)
	var validators []contracts.Seat
	genesis.Alloc[contracts.StakingAddress()], validators, err = staking.GenesisAccount(genesis.Config, rules, deposits, owners)
	return genesis, validators, err
}

func (g *Genesis) stakingRules(engine *cmtproto.ConsensusParams) (staking.Rules, error) {
	if engine.GetBlock() == nil || engine.GetEvidence() == nil {
		return staking.Rules{}, errors.New("consensus_params must have block and evidence sections")
	}
	if !slices.Contains(engine.GetValidator().GetPubKeyTypes(), ed25519.KeyType) {
		return staking.Rules{}, errors.New("consensus_params must allow ed25519 validator keys")
	}
	evidence := engine.Evidence
	if evidence.MaxAgeNumBlocks < 0 || evidence.MaxAgeDuration < 0 {
		return staking.Rules{}, errors.New("consensus_params give evidence a negative age")
	}
	return staking.Rules{
		MinStake:         (*big.Int)(g.MinStake),
		MaxValidators:    g.MaxValidators,
		SlashBasisPoints: g.SlashBasisPoints,
		// An update takes two heights. It may then just miss the choice of the
		// next committee, and so be followed by parts of two epochs.
		LeavingHeights:  2 + 2*g.EpochLength,
		EvidenceHeights: uint64(evidence.MaxAgeNumBlocks),
		EvidenceSeconds: uint64(evidence.MaxAgeDuration/time.Second) + 1, // rounded up
	}, nil
}
