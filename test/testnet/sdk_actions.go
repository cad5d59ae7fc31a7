package testnet

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// SDKValidator is what the staking module holds about a validator.
type SDKValidator struct {
	Jailed bool `json:"jailed"`
	// Status is BOND_STATUS_BONDED, BOND_STATUS_UNBONDING or BOND_STATUS_UNBONDED.
	Status string `json:"status"`
	Tokens int64  `json:"tokens,string"`
}

// Tx runs `tx args...` from a node's account, through that node, and waits for
// the transaction to be committed. It must succeed.
func (c *SDKChain) Tx(from *Node, args ...string) (result *coretypes.ResultTx) {
	c.tb.Helper()
	// The SDK answers no query about the account until a block is committed.
	from.WaitHeight(2)
	from.WaitCaughtUp()
	out := c.CLI(from, slices.Concat([]string{"tx"}, args, []string{"--from", sdkKeyName, "--gas", strconv.Itoa(SDKTxGas), "--yes"})...)
	var sent struct {
		Hash cmtbytes.HexBytes `json:"txhash"`
		Code uint32            `json:"code"`
	}
	require.NoError(c.tb, json.Unmarshal([]byte(out), &sent), out)
	require.Zero(c.tb, sent.Code, out)
	from.Eventually("transaction "+sent.Hash.String(), func(ctx context.Context) (err error) {
		result, err = from.RPC().Tx(ctx, sent.Hash, false)
		return err
	})
	require.Zero(c.tb, result.TxResult.Code, result.TxResult.Log)
	return result
}

// Send moves stake from a node's account to an address.
func (c *SDKChain) Send(from *Node, to string, amount int64) *coretypes.ResultTx {
	c.tb.Helper()
	return c.Tx(from, "bank", "send", sdkKeyName, to, stake(amount))
}

// CreateValidator bonds stake from a node's account to the node's consensus key.
func (c *SDKChain) CreateValidator(node *Node, amount int64) *coretypes.ResultTx {
	c.tb.Helper()
	description := fmt.Sprintf(`{"pubkey": %s, "amount": %q, "moniker": %q, "min-self-delegation": "1",
		"commission-rate": "0.1", "commission-max-rate": "0.2", "commission-max-change-rate": "0.01"}`,
		c.consensusKey(node), stake(amount), node.Name)
	path := filepath.Join(node.Home, "validator.json")
	require.NoError(c.tb, os.WriteFile(path, []byte(description), 0o600))
	return c.Tx(node, "staking", "create-validator", path)
}

// QueueDelegations puts delegations from a node's account into its mempool, to the genesis validators in turn.
func (c *SDKChain) QueueDelegations(from *Node, count int, amount int64) (queue []types.Tx) {
	c.tb.Helper()
	args := []string{"tx", "sign-delegations", "--from", sdkKeyName, "--gas", strconv.Itoa(SDKTxGas), strconv.Itoa(count), stake(amount)}
	for _, node := range c.Nodes[:c.spec.Validators] {
		args = append(args, c.Account(node).Operator)
	}
	from.WaitHeight(2)
	from.WaitCaughtUp()
	for line := range strings.FieldsSeq(c.CLI(from, args...)) {
		tx, err := base64.StdEncoding.DecodeString(line)
		require.NoError(c.tb, err)
		sent, err := from.RPC().BroadcastTxSync(c.tb.Context(), tx)
		require.NoError(c.tb, err)
		require.Zero(c.tb, sent.Code, sent.Log)
		queue = append(queue, tx)
	}
	return queue
}

// Unbond withdraws stake from a node's own validator.
func (c *SDKChain) Unbond(node *Node, amount int64) *coretypes.ResultTx {
	c.tb.Helper()
	return c.Tx(node, "staking", "unbond", c.Account(node).Operator, stake(amount))
}

// RotateKey moves a node's validator to the consensus key of its successor,
// which should be running as a full node so that it can take over the signing.
func (c *SDKChain) RotateKey(node, successor *Node) *coretypes.ResultTx {
	c.tb.Helper()
	return c.Tx(node, "staking", "rotate-cons-pub-key", c.consensusKey(successor))
}

// Unjail brings a node's validator back, once the node has caught up and every
// term in jail for downtime is over.
func (c *SDKChain) Unjail(node *Node) *coretypes.ResultTx {
	c.tb.Helper()
	c.WaitBlocks(0)
	var slashing struct {
		Info []struct {
			JailedUntil time.Time `json:"jailed_until"`
			Tombstoned  bool      `json:"tombstoned"`
		} `json:"info"`
	}
	c.Query(node, "cosmos.slashing.v1beta1.Query/SigningInfos", "{}", &slashing)
	var release time.Time
	for _, info := range slashing.Info {
		if !info.Tombstoned && info.JailedUntil.After(release) {
			release = info.JailedUntil
		}
	}
	node.Eventually("the end of the time in jail", func(ctx context.Context) error {
		status, err := node.RPC().Status(ctx)
		if err == nil && !status.SyncInfo.LatestBlockTime.After(release) {
			return fmt.Errorf("the block time is %s", status.SyncInfo.LatestBlockTime)
		}
		return err
	})
	return c.Tx(node, "slashing", "unjail")
}

func (c *SDKChain) consensusKey(node *Node) string {
	c.tb.Helper()
	return strings.TrimSpace(c.CLI(node, "comet", "show-validator"))
}

// Query calls a method such as "cosmos.slashing.v1beta1.Query/SigningInfos" on
// a node with a JSON request, and decodes the JSON answer into response.
func (c *SDKChain) Query(node *Node, method, request string, response any) {
	c.tb.Helper()
	node.WaitHeight(2)
	out := c.CLI(node, "query", "service", method, request)
	require.NoError(c.tb, json.Unmarshal([]byte(out), response), out)
}

// Balance returns the unbonded stake of an address, as a node sees it.
func (c *SDKChain) Balance(node *Node, address string) int64 {
	c.tb.Helper()
	var response struct {
		Balance struct {
			Amount int64 `json:"amount,string"`
		} `json:"balance"`
	}
	c.Query(node, "cosmos.bank.v1beta1.Query/Balance", fmt.Sprintf(`{"address": %q, "denom": "stake"}`, address), &response)
	return response.Balance.Amount
}

// Validator returns the validator of the operator's account, as a node sees it.
func (c *SDKChain) Validator(node, operator *Node) SDKValidator {
	c.tb.Helper()
	var response struct {
		Validator SDKValidator `json:"validator"`
	}
	request := fmt.Sprintf(`{"validator_addr": %q}`, c.Account(operator).Operator)
	c.Query(node, "cosmos.staking.v1beta1.Query/Validator", request, &response)
	return response.Validator
}
