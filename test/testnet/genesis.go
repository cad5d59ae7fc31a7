package testnet

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"strings"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

// GenesisFile returns the path of the first node's genesis file.
func (n *Network) GenesisFile() string {
	n.tb.Helper()
	return n.Nodes[0].Config().GenesisFile()
}

// Genesis returns the chain's genesis.
func (n *Network) Genesis() *home.Genesis {
	n.tb.Helper()
	genesis, err := home.LoadGenesis(n.GenesisFile())
	require.NoError(n.tb, err)
	return genesis
}

// EditGenesis changes every node's genesis file, and leaves it in CometBFT's layout.
func (n *Network) EditGenesis(edit func(*home.Genesis)) {
	n.tb.Helper()
	genesis := n.Genesis()
	edit(genesis)
	require.NoError(n.tb, genesis.Save(n.GenesisFile()))
	n.shareGenesis()
}

// SetGenesis sets one JSON value in every node's genesis file, at a path of keys
// such as "app_state.staking.params.max_validators". All keys but the last must
// exist. The layout stays, and nothing checks the result.
func (n *Network) SetGenesis(path string, value any) {
	n.tb.Helper()
	text, err := os.ReadFile(n.GenesisFile())
	require.NoError(n.tb, err)
	text, err = setJSON(text, strings.Split(path, "."), value)
	require.NoError(n.tb, err, "setting %s", path)
	require.NoError(n.tb, os.WriteFile(n.GenesisFile(), text, 0o600))
	n.shareGenesis()
}

func setJSON(text []byte, path []string, value any) ([]byte, error) {
	if len(path) == 0 {
		return json.Marshal(value)
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(text, &members); err != nil || members == nil {
		return nil, fmt.Errorf("there is no object to hold %q", path[0])
	}
	member, err := setJSON(members[path[0]], path[1:], value)
	if err != nil {
		return nil, err
	}
	members[path[0]] = member
	return json.MarshalIndent(members, "", "  ")
}

func (n *Network) shareGenesis() {
	n.tb.Helper()
	for _, node := range n.Nodes[1:] {
		copyFile(n.tb, n.GenesisFile(), node.Config().GenesisFile())
	}
}

// setPowers edits the file as text, since not every engine's `testnet` takes powers, and each must still read the result.
func (n *Network) setPowers() {
	n.tb.Helper()
	if len(n.spec.Powers) == 0 {
		return
	}
	validators := n.Genesis().Doc.Validators
	for i, power := range n.spec.Powers {
		validators[i].Power = power
	}
	text, err := cmtjson.Marshal(validators)
	require.NoError(n.tb, err)
	n.SetGenesis("validators", json.RawMessage(text))
}

// setParams adds the `linsbft` section to a genesis that another program wrote,
// if the spec asks for any parameter.
func (n *Network) setParams() {
	n.tb.Helper()
	if section := givenParams(n.spec.Params); len(section) > 0 {
		section["voting"] = cmp.Or(section["voting"], home.VotingStake) // as `linsbft init` would
		n.SetGenesis("linsbft", section)
	}
}

// givenParams returns the fields that are not zero, by genesis key.
func givenParams(params home.Params) map[string]string {
	given := map[string]string{
		"mode":             string(params.Mode),
		"fault_model":      params.FaultModel,
		"epoch_length":     fmt.Sprint(params.EpochLength),
		"curve":            params.Curve,
		"band":             params.Band,
		"max_validators":   fmt.Sprint(params.MaxValidators),
		"leader_weighting": params.LeaderWeighting,
		"voting":           params.Voting,
		"certificates":     params.Certificates,
	}
	maps.DeleteFunc(given, func(_, value string) bool { return value == "" || value == "0" })
	return given
}
