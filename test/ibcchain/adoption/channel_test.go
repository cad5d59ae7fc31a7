//go:build e2e

package adoption

import (
	"crypto/sha256"
	"fmt"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/ibcchain/relayer"
)

// side is one chain's end of a channel, with what its user does there.
type side struct {
	*relayer.End
	here, there *network
}

func openChannel(first, second *network) (side, side) {
	first.t.Helper()
	a, b, err := relayer.Open(first.t.Context(), first.remote, second.remote)
	require.NoError(first.t, err)
	return side{a, first, second}, side{b, second, first}
}

// voucher returns the denomination that the other chain's coin has here, by the rule of ICS 20.
func (s side) voucher() string {
	return fmt.Sprintf("ibc/%X", sha256.Sum256(fmt.Appendf(nil, "%s/%s/%s", relayer.Port, s.Channel, s.there.coin)))
}

// transfer sends coins from this chain's user to the other's, and relays nothing.
func (s side) transfer(amount int64, denom string) {
	s.here.t.Helper()
	s.transferBefore(amount, denom, atTime(time.Now().Add(time.Hour)))
}

func (s side) transferBefore(amount int64, denom string, deadline channeltypes.Timeout) {
	s.here.t.Helper()
	s.here.send(s.here.user, transfertypes.NewMsgTransfer(relayer.Port, s.Channel, sdk.NewInt64Coin(denom, amount),
		relayer.Address(s.here.user).String(), relayer.Address(s.there.user).String(), deadline.Height, deadline.Timestamp, ""))
}

func atTime(deadline time.Time) channeltypes.Timeout {
	return channeltypes.Timeout{Timestamp: uint64(deadline.UnixNano())}
}

// relay settles the packets that were sent from here, and checks how they ended and that none is left.
func (s side) relay(want relayer.Outcome) {
	s.here.t.Helper()
	for _, want := range []relayer.Outcome{want, {}} {
		outcome, err := s.Relay(s.here.t.Context())
		require.NoError(s.here.t, err)
		require.Equal(s.here.t, want, outcome, "the packets of %s on %s", s.Channel, s.here.id)
	}
}

// updateClient takes the client to a height of the other chain, and returns how many headers that took.
func (s side) updateClient(height int64) int {
	s.here.t.Helper()
	headers, err := s.UpdateClient(s.here.t.Context(), height)
	require.NoError(s.here.t, err)
	return headers
}

// requireEscrow checks how much of this chain's coin the channel holds.
func (s side) requireEscrow(amount int64) {
	s.here.t.Helper()
	held := s.here.holdings(s.here.gateway, transfertypes.GetEscrowAddress(relayer.Port, s.Channel))
	require.Equal(s.here.t, map[string]int64{s.here.coin: amount}, held, "the escrow of %s on %s", s.Channel, s.here.id)
}

// requireUser checks all that the chain's user holds, on every node.
func (n *network) requireUser(want map[string]int64) {
	n.t.Helper()
	height := n.gateway.height()
	for _, node := range n.nodes {
		node.waitHeight(height)
		require.Equal(n.t, want, n.holdings(node, relayer.Address(n.user)), "the user's coins on %s", node.name)
	}
}
