package evmapp

import (
	"math/big"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp/contracts"
)

var stakingAddress = contracts.StakingAddress()

func keyOf(i int) [32]byte { return [32]byte(consensusKey(i).PubKey().Bytes()) }

func depositCall(t testing.TB, owner DevAccount, validator int) []byte {
	t.Helper()
	key, proof, err := contracts.ProvePossession(consensusKey(validator), testChainID, owner.Address)
	require.NoError(t, err)
	return pack(t, stakingABI, "deposit", key, proof)
}

func (n *testNode) deposit(owner DevAccount, validator int, ether int64) {
	n.t.Helper()
	n.transact(owner, &stakingAddress, Ether(ether), depositCall(n.t, owner, validator))
}

func (n *testNode) stake(owner DevAccount, method string, validator int, value *big.Int) *types.Receipt {
	n.t.Helper()
	return n.transact(owner, &stakingAddress, value, pack(n.t, stakingABI, method, keyOf(validator)))
}

func (n *testNode) requireRevert(reason string, from DevAccount, value *big.Int, data []byte) {
	n.t.Helper()
	_, err := n.prepare(from, &stakingAddress, value, data)
	require.ErrorContains(n.t, err, reason)
}

func (n *testNode) depositOf(validator int) contracts.Deposit {
	n.t.Helper()
	return view[contracts.Deposit](n, stakingABI, stakingAddress, "depositOf", keyOf(validator))
}

// requirePowers checks the engine's validator set, by consensusKey.
func (n *testNode) requirePowers(want map[int]int64) {
	n.t.Helper()
	require.Equal(n.t, len(want), n.validators.Size())
	for i, power := range want {
		_, validator := n.validators.GetByAddress(consensusKey(i).PubKey().Address())
		require.NotNil(n.t, validator, "validator %d", i)
		require.Equal(n.t, power, validator.VotingPower, "validator %d", i)
	}
}

func (n *testNode) accuse(validators ...int) {
	n.t.Helper()
	req := n.request()
	for _, i := range validators {
		req.Misbehavior = append(req.Misbehavior, abci.Misbehavior{
			Type: abci.MisbehaviorType_DUPLICATE_VOTE, Validator: abci.Validator{Address: consensusKey(i).PubKey().Address()},
		})
	}
	n.decide(req)
}

// pass makes a block at each of the next heights, each after a pause.
func (n *testNode) pass(heights int, pause time.Duration) {
	n.t.Helper()
	for range heights {
		n.now = n.now.Add(pause)
		n.block(pay(dev[7], n.nonce(dev[7])))
	}
}

func feeOf(receipt *types.Receipt) *big.Int {
	return new(big.Int).Mul(receipt.EffectiveGasPrice, new(big.Int).SetUint64(receipt.GasUsed))
}

func TestDepositNeedsProofOfPossession(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	const unproven = "proof was not signed by this key for this sender"
	_, otherKey, err := contracts.ProvePossession(consensusKey(3), testChainID, dev[0].Address)
	require.NoError(t, err)
	_, otherChain, err := contracts.ProvePossession(consensusKey(2), common.Big1, dev[0].Address)
	require.NoError(t, err)
	for _, proof := range [][]byte{otherKey, otherChain, nil} {
		n.requireRevert(unproven, dev[0], Ether(5), pack(t, stakingABI, "deposit", keyOf(2), proof))
	}
	n.requireRevert(unproven, dev[1], Ether(5), depositCall(t, dev[0], 2))
	n.requireRevert("below the minimum", dev[0], gwei(1), depositCall(t, dev[0], 2))
	n.requireRevert("already has a deposit", dev[0], Ether(5), depositCall(t, dev[0], 1))

	n.deposit(dev[0], 2, 5)
	n.requirePowers(map[int]int64{0: 100, 1: 50, 2: 5})
}

func TestOnlyOwnersAndTheChainMayChangeADeposit(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, method := range []string{"topUp", "leave", "withdraw"} {
		n.requireRevert("sender owns no deposit", dev[0], nil, pack(t, stakingABI, method, keyOf(0)))
	}
	n.requireRevert("only the chain", dev[0], nil, pack(t, stakingABI, "slash", [20]byte(consensusKey(0).PubKey().Address())))
	n.requireRevert("only the chain", dev[0], nil, pack(t, stakingABI, "endBlock", uint64(1<<40)))
	rules := view[struct {
		MinStake                                         *big.Int
		MaxValidators, SlashBasisPoints                  uint16
		LeavingHeights, EvidenceHeights, EvidenceSeconds uint64
	}](n, stakingABI, stakingAddress, "rules")
	n.requireRevert("only the chain", dev[0], nil, pack(t, stakingABI, "initialize", rules, []contracts.Seat{}, []common.Address{}))
}

func TestLargestDepositsAreTheValidators(t *testing.T) {
	t.Parallel()
	g := testGenesis()
	g.MaxValidators = 2
	n := openNode(t, testConfig(t.TempDir())).init(g)
	n.deposit(dev[0], 2, 50)
	n.requirePowers(map[int]int64{0: 100, 1: 50})
	n.stake(dev[0], "topUp", 2, Ether(10))
	n.requirePowers(map[int]int64{0: 100, 2: 60})
	n.stake(dev[8], "leave", 0, nil)
	n.requirePowers(map[int]int64{2: 60, 1: 50})
	n.stake(dev[0], "leave", 2, nil)
	n.requirePowers(map[int]int64{1: 50})
	n.requireRevert("the last validator cannot leave", dev[9], nil, pack(t, stakingABI, "leave", keyOf(1)))
}

func TestFullListGivesWayToALargerDeposit(t *testing.T) {
	t.Parallel()
	g := testGenesis()
	g.Validators, g.MaxValidators, g.GasLimit = nil, maxValidators, minGasLimit
	powers := map[int]int64{}
	for i := range maxValidators {
		powers[i] = int64(2 + (i+1)*389%maxValidators) // a shuffle, in which the last is the smallest
		g.AddValidator(consensusKey(i).PubKey().Bytes(), dev[8].Address, Ether(powers[i]))
	}
	n := openNode(t, testConfig(t.TempDir())).init(g)
	n.requireRevert("list is full", dev[0], Ether(2), depositCall(t, dev[0], maxValidators))
	n.deposit(dev[0], maxValidators, 3)

	delete(powers, maxValidators-1)
	powers[maxValidators] = 3
	n.requirePowers(powers)
	require.Equal(t, "leaving", n.depositOf(maxValidators-1).StatusName())
	seats := view[[]contracts.Seat](n, stakingABI, stakingAddress, "validators")
	for i := 1; i < len(seats); i++ {
		require.GreaterOrEqual(t, seats[i-1].Stake.Cmp(seats[i].Stake), 0)
	}
}

func TestWithdrawalOutlastsTheEpochAndBothEvidenceAges(t *testing.T) {
	t.Parallel()
	const leavingHeights = 2 + 2*testEpochLength
	for name, wait := range map[string]func(n *testNode, stillLocked func()){
		"heights pass first": func(n *testNode, stillLocked func()) {
			n.pass(2*testEvidenceHeights, 0)
			n.pass(1, testEvidenceAge)
			stillLocked()
			n.pass(1, 2*time.Second)
		},
		"time passes first": func(n *testNode, stillLocked func()) {
			n.pass(testEvidenceHeights, testEvidenceAge)
			stillLocked()
			n.pass(1, 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			withdraw := pack(t, stakingABI, "withdraw", keyOf(1))
			stillLocked := func() { n.requireRevert("not finished unbonding", dev[9], nil, withdraw) }
			stillLocked()
			n.stake(dev[9], "leave", 1, nil)
			n.pass(leavingHeights-1, 2*testEvidenceAge) // time on the committee must not count
			require.Equal(t, "leaving", n.depositOf(1).StatusName())
			n.pass(1, 0)
			require.Equal(t, "unbonding", n.depositOf(1).StatusName())
			wait(n, stillLocked)

			want := new(big.Int).Add(n.balance(dev[9].Address), Ether(50))
			want.Sub(want, feeOf(n.stake(dev[9], "withdraw", 1, nil)))
			requireAmount(t, want, n.balance(dev[9].Address))
			n.requireRevert("sender owns no deposit", dev[9], nil, withdraw)
			n.deposit(dev[0], 1, 7)
			n.requirePowers(map[int]int64{0: 100, 1: 7})
		})
	}
}

func TestProposerEarnsFeesAndReward(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.proposer = 1
	tx := pay(dev[0], 0)
	n.block(tx)
	want := new(big.Int).Add(Ether(devBalanceEther), gwei(int64(testGenesis().BlockRewardGwei)))
	requireAmount(t, want.Add(want, feeOf(n.receipt(tx))), n.balance(dev[9].Address))
	requireAmount(t, Ether(devBalanceEther), n.balance(dev[8].Address))

	n.proposer = 99
	n.block(pay(dev[0], 1))
	require.Equal(t, common.Address{}, n.head().Coinbase)
}

func TestMisbehaviorIsSlashedOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.accuse(0, 0, 99)
	n.accuse(0)
	n.requirePowers(map[int]int64{1: 50})
	require.True(t, n.depositOf(0).Slashed)
	requireAmount(t, Ether(95), n.depositOf(0).Stake)

	n.proposer = 1
	n.pass(2+2*testEpochLength+testEvidenceHeights+1, testEvidenceAge)
	n.stake(dev[8], "withdraw", 0, nil)
	requireAmount(t, Ether(55), n.balance(stakingAddress))
	n.requireRevert("key was slashed", dev[8], Ether(5), depositCall(t, dev[8], 0))
}

func TestLeavingDoesNotEscapeSlashing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.stake(dev[8], "leave", 0, nil)
	n.pass(2+2*testEpochLength, 0)
	n.accuse(0)
	requireAmount(t, Ether(95), n.depositOf(0).Stake)
	n.requirePowers(map[int]int64{1: 50})
}

func TestSlashingEveryoneLeavesAValidator(t *testing.T) {
	t.Parallel()
	g := testGenesis()
	g.SlashBasisPoints = 10_000
	n := openNode(t, testConfig(t.TempDir())).init(g)
	n.accuse(0, 1)
	require.Zero(t, n.depositOf(1).Stake.Sign())
	n.requirePowers(map[int]int64{1: 1})
}

// A key is fined once, so one that kept its seat could misbehave for nothing ever after.
func TestSlashedLastValidatorGivesWayToTheNextDeposit(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.accuse(0, 1)
	n.requirePowers(map[int]int64{1: 47})
	n.requireRevert("key was slashed", dev[9], Ether(5), pack(t, stakingABI, "topUp", keyOf(1)))

	n.deposit(dev[0], 2, 5)
	n.requirePowers(map[int]int64{2: 5})
	require.Equal(t, "leaving", n.depositOf(1).StatusName())
	n.deposit(dev[1], 3, 6)
	n.requirePowers(map[int]int64{2: 5, 3: 6})
}
