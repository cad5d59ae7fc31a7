//go:build e2e

package adoption

import (
	"testing"
	"time"

	rpcclient "github.com/cometbft/cometbft/rpc/jsonrpc/client"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/ibcchain/chain"
	"github.com/linsbft/linsbft/test/ibcchain/relayer"
	"github.com/linsbft/linsbft/test/testnet"
)

// The coins of the chain that moves, and of the one that stays on CometBFT.
const (
	alpha = "alpha"
	beta  = "beta"
)

// takeOverRound is the round of LinSBFT's first commit on a chain.
const takeOverRound = 1 << 30

var onePacket = relayer.Outcome{Acknowledged: 1}

// story is what the stages of the test share.
type story struct {
	t        *testing.T
	programs programs
	// ours moves to LinSBFT and back, and theirs stays on CometBFT.
	ours, theirs *network
	// out and in are the ends of the first channel, on ours and on theirs.
	out, in side
	// signed is the validator with a remote signer.
	signed, newcomer *node
	// firstBlock is the first that LinSBFT made.
	firstBlock int64
}

func TestAdoption(t *testing.T) {
	s := &story{t: t, programs: buildPrograms(t)}
	// These are not subtests, whose processes would end with them.
	for _, stage := range []struct {
		name string
		run  func()
	}{
		{"start two chains on CometBFT", s.startChains},
		{"open a channel and transfer", s.openFirstChannel},
		{"move to LinSBFT with packets under way", s.adopt},
		{"transfer both ways", s.transferBothWays},
		{"join by state sync", s.join},
		{"change validators with packets under way", s.changeValidators},
		{"open another channel, and move back to CometBFT", s.moveBack},
	} {
		began := time.Now()
		t.Log(stage.name)
		stage.run()
		t.Logf("took %s", time.Since(began).Round(100*time.Millisecond))
	}
}

func (s *story) startChains() {
	s.ours = newNetwork(s.t, s.programs.stock, "ours-1", alpha, 40, 30, 20, 10)
	s.theirs = newNetwork(s.t, s.programs.stock, "theirs-4", beta, 1)
	s.signed = s.ours.nodes[2]
	s.signed.useSigner(s.programs.signer, s.ours.id)
	s.ours.start(s.programs.stock)
	s.theirs.start(s.programs.stock)
	// The SDK proves nothing about the first heights.
	s.ours.agreeAt(2)
	s.theirs.agreeAt(2)
	s.requireCometBFT()
	s.ours.waitSignature(s.signed)
}

func (s *story) openFirstChannel() {
	s.out, s.in = openChannel(s.ours, s.theirs)
	s.out.transfer(100, alpha)
	s.out.relay(onePacket)
	s.ours.requireUser(map[string]int64{alpha: 900})
	s.theirs.requireUser(map[string]int64{beta: 1000, s.in.voucher(): 100})
}

// adopt leaves the relayer to find a packet in the index that CometBFT wrote.
func (s *story) adopt() {
	s.out.transfer(20, alpha)
	s.in.transfer(300, beta)
	s.firstBlock = s.ours.upgrade(chain.ToLinSBFT, s.programs.adopted) + 1
	s.ours.waitSignature(s.signed)

	require.EqualValues(s.t, takeOverRound, s.ours.gateway.header(s.firstBlock).Commit.Round)
	require.Equal(s.t, 1, s.in.updateClient(s.firstBlock), "a light client takes a commit of that round")
	s.out.relay(onePacket)
	s.in.relay(onePacket)
	s.requireAbroad(120, 300)
}

// transferBothWays sends vouchers home, which burns them and releases the escrow.
func (s *story) transferBothWays() {
	s.out.transfer(50, s.out.voucher())
	s.in.transfer(7, s.in.voucher())
	s.out.relay(onePacket)
	s.in.relay(onePacket)
	s.requireAbroad(113, 250)
}

func (s *story) join() {
	s.newcomer = s.ours.joinByStateSync(s.programs.adopted, s.firstBlock)
	s.requireAbroad(113, 250)
}

// changeValidators leaves under a third of the stake that the other chain's
// client knows. The remote signer and the new node then each hold over a third,
// so every later block needs both.
func (s *story) changeValidators() {
	s.out.transferBefore(11, alpha, channeltypes.Timeout{Height: s.theirs.remote.Height(s.theirs.gateway.height() + 2)})
	s.in.transferBefore(13, beta, atTime(time.Now()))
	s.out.transfer(4, alpha)
	s.in.transfer(6, beta)
	s.out.requireEscrow(113 + 11 + 4)
	s.in.requireEscrow(250 + 13 + 6)

	s.ours.bond(s.newcomer, 25)
	s.ours.unbond(s.ours.nodes[0], 40)
	changed := s.ours.unbond(s.ours.nodes[1], 30)
	require.Equal(s.t, map[string]int64{s.newcomer.name: 25, s.signed.name: 20, s.ours.gateway.name: 10}, s.ours.powers(changed))
	require.Greater(s.t, s.in.updateClient(changed), 1, "the client needs headers from within the change")

	s.out.relay(relayer.Outcome{Acknowledged: 1, TimedOut: 1})
	s.in.relay(relayer.Outcome{Acknowledged: 1, TimedOut: 1})
	s.requireAbroad(117, 256)
	s.ours.waitSignature(s.signed)
}

// moveBack leaves the relayer to find a packet in the index that LinSBFT wrote.
func (s *story) moveBack() {
	// The other chain begins, so that LinSBFT proves the steps that CometBFT did not.
	secondIn, secondOut := openChannel(s.theirs, s.ours)
	secondOut.transfer(3, alpha)
	secondOut.relay(onePacket)
	secondOut.requireEscrow(3)

	s.out.transfer(40, alpha)
	s.ours.upgrade(chain.ToCometBFT, s.programs.returned)
	s.requireCometBFT()
	s.ours.waitSignature(s.signed)
	s.in.transfer(9, beta)
	s.out.relay(onePacket)
	s.in.relay(onePacket)
	s.ours.requireUser(map[string]int64{alpha: userFunds - 157 - 3, s.out.voucher(): 265})
	s.theirs.requireUser(map[string]int64{beta: userFunds - 265, s.in.voucher(): 157, secondIn.voucher(): 3})
	s.ours.agreeAt(s.ours.gateway.height())
}

// requireAbroad checks users and escrows, given how much of each coin has crossed the first channel.
func (s *story) requireAbroad(alphas, betas int64) {
	s.t.Helper()
	s.ours.requireUser(map[string]int64{alpha: userFunds - alphas, s.out.voucher(): betas})
	s.theirs.requireUser(map[string]int64{beta: userFunds - betas, s.in.voucher(): alphas})
	s.out.requireEscrow(alphas)
	s.in.requireEscrow(betas)
}

// requireCometBFT tells the engines apart by a route that only LinSBFT has.
func (s *story) requireCometBFT() {
	s.t.Helper()
	for _, node := range s.ours.nodes {
		caller, err := rpcclient.New(node.config.RPC.ListenAddress)
		require.NoError(s.t, err)
		_, err = caller.Call(s.t.Context(), "epoch", nil, new(testnet.Epoch))
		require.ErrorContains(s.t, err, "Method not found", node.name)
	}
}
