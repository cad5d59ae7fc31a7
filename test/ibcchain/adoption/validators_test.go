//go:build e2e

package adoption

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"cosmossdk.io/math"
	"github.com/cometbft/cometbft/types"
	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/ibcchain/chain"
	"github.com/linsbft/linsbft/test/ibcchain/relayer"
)

// joinByStateSync adds a node that trusts the block at a height, and waits until it has caught up from a later snapshot.
func (n *network) joinByStateSync(program string, trusted int64) *node {
	n.t.Helper()
	n.gateway.waitHeight(trusted + snapshotInterval + 3)
	joiner := n.addNode(program)
	sync := joiner.config.StateSync
	sync.Enable, sync.DiscoveryTime = true, 5*time.Second
	sync.TrustHeight, sync.TrustHash = trusted, n.gateway.header(trusted).Hash().String()
	sync.RPCServers = []string{n.nodes[0].address(rpcPort), n.gateway.address(rpcPort)}
	n.connect(joiner)
	joiner.start(program)
	joiner.waitHeight(joiner.height() + 2)

	status, err := joiner.rpc.Status(n.t.Context())
	require.NoError(n.t, err)
	require.Greater(n.t, status.SyncInfo.EarliestBlockHeight, trusted, "the first block of the new node")
	return joiner
}

// bond makes a node a validator.
func (n *network) bond(node *node, power int64) {
	n.t.Helper()
	operator := relayer.Address(node.operator)
	n.send(chain.Authority(), banktypes.NewMsgSend(relayer.Address(chain.Authority()), operator, sdk.NewCoins(stake(power))))
	key, err := cryptocodec.FromCmtPubKeyInterface(node.consensusKey)
	require.NoError(n.t, err)
	free := stakingtypes.NewCommissionRates(math.LegacyZeroDec(), math.LegacyZeroDec(), math.LegacyZeroDec())
	message, err := stakingtypes.NewMsgCreateValidator(sdk.ValAddress(operator).String(), key, stake(power),
		stakingtypes.Description{Moniker: node.name}, free, math.OneInt())
	require.NoError(n.t, err)
	n.send(node.operator, message)
}

// unbond withdraws an operator's stake, and returns the first height whose validators show that.
func (n *network) unbond(node *node, power int64) int64 {
	n.t.Helper()
	operator := relayer.Address(node.operator)
	return n.send(node.operator, stakingtypes.NewMsgUndelegate(operator.String(), sdk.ValAddress(operator).String(), stake(power))) + 2
}

// powers returns the validators of a height, by the names of their nodes.
func (n *network) powers(height int64) map[string]int64 {
	n.t.Helper()
	n.gateway.waitHeight(height)
	result, err := n.gateway.rpc.Validators(n.t.Context(), &height, nil, nil)
	require.NoError(n.t, err)
	powers := make(map[string]int64)
	for _, validator := range result.Validators {
		i := slices.IndexFunc(n.nodes, func(node *node) bool { return node.consensusKey.Equals(validator.PubKey) })
		require.NotEqual(n.t, -1, i, "no node has the key of %s", validator.Address)
		powers[n.nodes[i].name] = validator.VotingPower
	}
	return powers
}

// waitSignature waits for a new commit with a valid signature by a node's consensus key.
func (n *network) waitSignature(of *node) {
	n.t.Helper()
	height := n.gateway.height()
	of.eventually("a signature in a commit", func(context.Context) error {
		height++
		commit := n.gateway.header(height).Commit
		for i, signature := range commit.Signatures {
			if signature.BlockIDFlag == types.BlockIDFlagCommit && bytes.Equal(signature.ValidatorAddress, of.consensusKey.Address()) {
				require.True(n.t, of.consensusKey.VerifySignature(commit.VoteSignBytes(n.id, int32(i)), signature.Signature))
				return nil
			}
		}
		return fmt.Errorf("commit %d has none", height)
	})
}
