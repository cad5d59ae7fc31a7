package light_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/light"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

var fromGenesis light.Trust

func powersHash(powers []int64) []byte {
	var encoded []byte
	for _, power := range slices.Concat(powers, powers) {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(power))
	}
	return crypto.Keccak([]byte("linsbft/2/powers\x00"), encoded)
}

// expect verifies the latest block, which must fail with some text unless that is empty.
func (m *made) expect(trust light.Trust, failure string) *light.Block {
	m.t.Helper()
	block, err := m.verifyLatest(trust)
	if failure != "" {
		require.ErrorContains(m.t, err, failure)
		return nil
	}
	require.NoError(m.t, err)
	require.Equal(m.t, m.blocks[len(m.blocks)-1].Txs, block.Txs)
	return block
}

// lopsided has four seats, of which the three smallest hold 3% of the stake.
var lopsided = []int64{97, 1, 1, 1}

func TestQuorumsCountStake(t *testing.T) {
	for _, mode := range []home.Mode{home.Compatible, home.Pipelined} {
		params := home.DefaultParams(mode)
		m := makeChain(t, params, lopsided...).begin(new(params.Rules()), lopsided...)
		for _, trust := range []light.Trust{fromGenesis, m.trustLatest()} {
			block := m.prove(nil, 0).expect(trust, "")
			require.True(t, block.ByStake)
			require.EqualValues(t, 2, block.Version)
			m.prove(nil, 1, 2, 3).expect(trust, "stake")
		}
	}
}

func TestPowersChangeWithinAnEpoch(t *testing.T) {
	params, opening := home.DefaultParams(home.Compatible), []int64{40, 30, 20, 10}
	m := makeChain(t, params, opening...).begin(new(params.Rules()), opening...)
	moved := []int64{30, 30, 20, 20}
	m.addBlock(moved...)
	for _, trust := range []light.Trust{fromGenesis, m.trustLatest()} {
		m.prove(moved, 1, 2, 3).expect(trust, "")
		m.prove(nil, 0, 1).expect(trust, "")
		m.prove(moved, 0, 1).expect(trust, "its signers hold 60 of 100")
		m.prove(nil, 1, 2, 3).expect(trust, "its signers hold 60 of 100")
	}
	m.prove([]int64{1, 97, 1, 1}, 1).expect(fromGenesis, "has moved since the epoch began")
}

func TestATrustedBlockRefusesMadeUpRulesAndPowers(t *testing.T) {
	const tooLittle = "too little stake vouches for the server's epoch 1"
	for _, params := range []home.Params{home.DefaultParams(home.Compatible), oldGenesis(home.Compatible), home.DefaultParams(home.Pipelined)} {
		params.FaultModel = home.FaultsStatic
		m := makeChain(t, params, lopsided...).addBlock(lopsided...)
		m.begin(new(params.Rules()), 1, 97, 1, 1).prove(nil, 1).expect(m.trustLatest(), tooLittle)
		m.begin(&pb.Rules{Version: 2, BySeats: true}, lopsided...).prove(nil, 1, 2, 3).expect(m.trustLatest(), tooLittle)
		m.begin(nil, lopsided...).prove(nil, 1, 2, 3).expect(m.trustLatest(), tooLittle)

		// A signature that is only claimed vouches for nothing.
		m.announceKey(groupKey(t), 0, 1, 2)
		record := m.epoch.Record()
		record.Key.Certificate.Listed[0].Signature = record.Key.Certificate.Listed[1].Signature
		m.open(record).expect(m.trustLatest(), "bad signature")
	}
}

func TestVouchingTakesAThirdOfTheStake(t *testing.T) {
	for powers, failure := range map[[4]int64]string{{60, 10, 10, 10}: "", {61, 10, 10, 10}: "too little stake"} {
		m := makeChain(t, oldGenesis(home.Compatible), powers[:]...).begin(nil, powers[:]...).prove(nil, 1, 2, 3)
		m.expect(m.trustLatest(), failure)
		m.expect(fromGenesis, failure)
	}
}

func TestAChainOfSeatsKeepsThem(t *testing.T) {
	seats := home.DefaultParams(home.Pipelined)
	seats.Voting = home.VotingSeats
	for _, params := range []home.Params{seats, oldGenesis(home.Pipelined)} {
		params.FaultModel = home.FaultsStatic
		rules := new(params.Rules())
		if params.BeginsInVersion1() {
			rules = nil
		}
		m := makeChain(t, params, lopsided...).begin(rules, lopsided...).prove(nil, 1, 2, 3)
		require.False(t, m.expect(fromGenesis, "").ByStake)
		m.expect(m.trustLatest(), "")
		m.begin(&pb.Rules{Version: 2}, lopsided...).prove(nil, 0)
		m.expect(m.trustLatest(), "the chain counts seats")
		m.expect(fromGenesis, "instead of the genesis file")
	}
}

func TestTheEpochsFirstPowersVouchWhenLaterOnesDoNot(t *testing.T) {
	powers := []int64{30, 30, 20, 20}
	m := makeChain(t, oldGenesis(home.Compatible), powers...).begin(nil, powers...).addBlock(lopsided...).prove(nil, 1, 2, 3)
	m.expect(m.trustLatest(), "")
	delete(m.answers, "/block?height=1")
	m.expect(m.trustLatest(), "the epoch's first header is needed")
}

func TestAnOldCompatibleGenesisHasEitherOrigin(t *testing.T) {
	const tooLittle = "began in protocol version 1, but too little stake vouches"
	params := oldGenesis(home.Compatible)
	begun := func() *made { return makeChain(t, params, lopsided...).begin(nil, lopsided...).prove(nil, 1, 2, 3) }
	byStake := makeChain(t, params, lopsided...).begin(new(params.Rules()), lopsided...).prove(nil, 0)
	require.EqualValues(t, 2, byStake.expect(fromGenesis, "").Version)

	begun().expect(fromGenesis, tooLittle)
	begun().commitFirst(1<<30, 0).expect(fromGenesis, tooLittle)
	begun().commitFirst(1000, 1, 2, 3).expect(fromGenesis, tooLittle)
	begun().announceKey(groupKey(t), 1, 2, 3).expect(fromGenesis, tooLittle)
	require.EqualValues(t, 1, begun().commitFirst(1000, 0).expect(fromGenesis, "").Version)
	require.EqualValues(t, 1, begun().announceKey(groupKey(t), 0, 1, 2).expect(fromGenesis, "").Version)

	// A liar's choice of origin does not outlast its turn.
	liar := begun().announceKey(groupKey(t), 0, 1, 2)
	record := liar.epoch.Record()
	record.Key.Certificate.Listed[0].Signature = record.Key.Certificate.Listed[1].Signature
	first := liar.open(record).answers.serve(t)
	block, err := byStake.verifyLatest(fromGenesis, first)
	require.NoError(t, err)
	require.True(t, block.ByStake)
	_, err = begun().verifyLatest(fromGenesis, first)
	require.ErrorContains(t, err, tooLittle)

	// A file with `voting` is younger than version 1.
	makeChain(t, home.DefaultParams(home.Compatible), 1, 1, 1, 1).begin(nil, 1, 1, 1, 1).prove(nil, 1, 2, 3).expect(fromGenesis, "instead of the genesis file")
}

func TestAcrossTheUpgradeAndAChangeOfRules(t *testing.T) {
	params := oldGenesis(home.Compatible)
	m := makeChain(t, params, 1, 1, 1, 1).begin(nil, 1, 1, 1, 1).handOver(new(params.Rules()), lopsided, 1, 2, 3).addBlock(lopsided...)
	require.True(t, m.prove(nil, 0).expect(fromGenesis, "").ByStake)
	m.prove(nil, 1, 2, 3).expect(fromGenesis, "its signers hold 3 of 100")

	m.handOver(&pb.Rules{Version: 2, ListedOnly: true}, lopsided, 0).addBlock(lopsided...).prove(nil, 0)
	block := m.expect(fromGenesis, "")
	require.EqualValues(t, 3, block.Epoch)
	m.expect(light.Trust{Epoch: 3, Hash: block.EpochHash}, "")
	m.expect(m.trustLatest(), "")
}

// Many seats with little stake can go on signing for the last epoch of version 1, whose key is real.
func TestABlockAfterTheUpgradeIsNotTakenForOneBeforeIt(t *testing.T) {
	params := oldGenesis(home.Compatible)
	keyed := func(powers ...int64) *made {
		return makeChain(t, params, powers...).begin(nil, powers...).announceKey(groupKey(t), 0, 1, 2)
	}
	honest := keyed(lopsided...).handOver(new(params.Rules()), lopsided, 0, 1, 2).addBlock(lopsided...).prove(nil, 0)
	trust := honest.trustLatest()
	liar := keyed(lopsided...).addBlock(lopsided...).prove(nil, 1, 2, 3).addBlock(1, 97, 1, 1).prove(nil, 1, 2, 3)
	liar.expect(trust, "too little stake vouches that epoch 1")

	block, err := honest.addBlock(lopsided...).prove(nil, 0).verifyLatest(trust, liar.answers.serve(t))
	require.NoError(t, err)
	require.Equal(t, honest.blocks[2].Hash(), block.Header.Hash())

	// A block of version 1 serves if stake signed its own proof, or if every quorum of seats holds enough.
	m := keyed(lopsided...).prove(nil, 0, 2, 3)
	m.expect(m.trustLatest(), "")
	m = keyed(60, 10, 10, 10).prove(nil, 1, 2, 3)
	m.expect(m.trustLatest(), "")
}

// Whoever held a quorum in an earlier epoch can still sign for it, with next to no stake left.
func TestAnEpochThatEndedBeforeTheTrustedBlockIsRefused(t *testing.T) {
	params := home.DefaultParams(home.Compatible)
	for _, now := range [][]int64{{1, 30, 30, 30}, {97, 1, 1}} {
		m := makeChain(t, params, lopsided...).begin(new(params.Rules()), lopsided...).announceKey(groupKey(t), 0, 1, 2)
		m.addBlock(now...).prove(nil, 0).expect(m.trustLatest(), "epoch 1 does not admit the trusted block's validators")
	}
}
