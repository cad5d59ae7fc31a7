package home_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
)

const (
	// oddState has spacing and escapes that encoding it again would change.
	oddState        = "{ \"b\":1.50,\n\t\"a\": \"<\\u00e9>\" }"
	consensusParams = `{
		"block": {"max_bytes": "2000000", "max_gas": "-1"},
		"evidence": {"max_age_num_blocks": "100", "max_age_duration": "172800000000000", "max_bytes": "1000"},
		"validator": {"pub_key_types": ["ed25519"]}, "abci": {"vote_extensions_enable_height": "9"}}`
)

func validatorJSON(seed, power string) string {
	key := base64.StdEncoding.EncodeToString(ed25519.GenPrivKeyFromSecret([]byte(seed)).PubKey().Bytes())
	return fmt.Sprintf(`{"pub_key": {"type": "tendermint/PubKeyEd25519", "value": %q}, "power": %s}`, key, power)
}

var cometGenesis = `{
	"genesis_time": "2030-01-31T12:00:00Z", "chain_id": "demo", "initial_height": "5", "app_hash": "ABCD",
	"consensus_params": ` + consensusParams + `,
	"validators": [` + validatorJSON("a", `"10"`) + `],
	"app_state": ` + oddState + `
}`

func loadGenesis(t *testing.T, text string) (*home.Genesis, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "genesis.json")
	write(t, path, text)
	return home.LoadGenesis(path)
}

func TestGenesisSpellingsGiveCometBFTsDocument(t *testing.T) {
	want, err := types.GenesisDocFromJSON([]byte(cometGenesis))
	require.NoError(t, err)
	for name, text := range map[string]string{
		"CometBFT's layout": cometGenesis,
		"bare numbers":      strings.NewReplacer(`"5"`, "5", `"10"`, "10", `"-1"`, "-1", `"172800000000000"`, "172800000000000").Replace(cometGenesis),
		"another time zone": strings.Replace(cometGenesis, "12:00:00Z", "14:00:00+02:00", 1),
		"the SDK's layout": `{"app_name": "demod", "genesis_time": "2030-01-31T12:00:00Z", "chain_id": "demo",
			"initial_height": 5, "app_hash": "q80=", "app_state": ` + oddState + `,
			"consensus": {"params": ` + consensusParams + `, "validators": [` + validatorJSON("a", `"10"`) + `]}}`,
	} {
		t.Run(name, func(t *testing.T) {
			genesis, err := loadGenesis(t, text)
			require.NoError(t, err)
			require.Equal(t, want, genesis.Doc)
			require.Equal(t, home.Compatible, genesis.Params.Mode)
		})
	}
}

func TestSmallestGenesisIsTheSameOnEveryNode(t *testing.T) {
	genesis, err := loadGenesis(t, `{"chain_id": "demo", "app_hash": null, "consensus": {}}`)
	require.NoError(t, err)
	require.Equal(t, &types.GenesisDoc{
		GenesisTime:     time.Unix(0, 0).UTC(),
		ChainID:         "demo",
		InitialHeight:   1,
		ConsensusParams: types.DefaultConsensusParams(),
	}, genesis.Doc)
}

func TestGenesisErrorsNameThePlace(t *testing.T) {
	one := validatorJSON("a", "1")
	for _, c := range []struct{ member, want string }{
		{"\n\n  oops", "line 3, column 3: not valid JSON"},
		{`"chain_id": "again"`, `the key "chain_id" appears twice`},
		{`"genesis_time": "2030-01-31 12:00"`, "genesis_time: expected a time with its zone"},
		{`"initial_height": 1.5`, "initial_height: expected a whole number"},
		{`"initial_height": "99999999999999999999"`, "initial_height: 99999999999999999999 is out of range"},
		{`"app_hash": "xyz"`, "app_hash (hex): "},
		{`"LinSBFT": {}`, `unknown key "LinSBFT"`},
		{`"linsbft": []`, "linsbft: expected an object"},
		{`"linsbft": {"epoch_size": 5}`, `linsbft: unknown key "epoch_size"`},
		{`"linsbft": {"mode": "fast"}`, `linsbft.mode is "fast", but must be pipelined or compatible`},
		{`"linsbft": {"voting": "Stake"}`, `linsbft.voting is "Stake", but must be stake or seats`},
		{`"linsbft": {"voting": ""}`, `linsbft.voting is "", but must be stake or seats`},
		{`"linsbft": {"voting": "seats"}`, `linsbft.voting is "seats", which needs pipelined mode`},
		{`"linsbft": {"leader_weighting": ""}`, `linsbft.leader_weighting is "", but must be even or stake`},
		{`"linsbft": {"certificates": true}`, "linsbft.certificates: expected text"},
		{`"linsbft": {"certificates": "bls"}`, `linsbft.certificates is "bls", but must be threshold or listed`},
		{`"linsbft": {"epoch_length": 0}`, "linsbft.epoch_length is 0"},
		{`"linsbft": {"max_validators": 1025}`, "linsbft.max_validators is 1025"},
		{`"consensus": {"params": {}}`, "consensus.params: block.MaxBytes"},
		{`"consensus": {}, "validators": [` + one + `]`, "keep one of the two layouts"},
		{`"validators": [null]`, "validators[0].pub_key: the key is missing"},
		{`"validators": [{"pub_key": {"type": "tendermint/PubKeyEd25519", "value": "AAAA"}}]`, "validators[0].pub_key: "},
		{`"validators": [{"name": "caf` + "\xe9" + `"}]`, "validators[0].name: the text is not UTF-8"},
		{`"validators": [{"address": "AB", ` + one[1:] + `]`, "validators[0].address: it is AB"},
		{`"validators": [` + one + `,` + one + `]`, "validators[1].pub_key: validators[0] has the same key"},
		{`"validators": [` + validatorJSON("a", "-1") + `]`, "validators[0].power: it is -1"},
		{`"validators": [` + one + `,` + validatorJSON("b", fmt.Sprint(types.MaxTotalVotingPower)) + `]`, "validators[1].power"},
		{`"validators": [` + strings.Repeat("{},", 100_000) + `{}]`, "validators: the list has more than 100000 items"},
	} {
		_, err := loadGenesis(t, `{"chain_id": "demo", `+c.member+`}`)
		require.ErrorContains(t, err, "genesis.json: ")
		require.ErrorContains(t, err, c.want)
	}
}

func TestGenesisThatIsNoUsableFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "genesis.json")
	_, err := home.LoadGenesis(path)
	require.ErrorContains(t, err, "linsbft init")

	_, err = home.LoadGenesis(filepath.Dir(path))
	require.ErrorContains(t, err, "not a regular file")

	write(t, path, "")
	_, err = home.LoadGenesis(path)
	require.ErrorContains(t, err, "the file is empty")

	require.NoError(t, os.Truncate(path, 2<<30+1))
	_, err = home.LoadGenesis(path)
	require.ErrorContains(t, err, "the limit is 2147483648")
}

func FuzzLoadGenesis(f *testing.F) {
	f.Add(cometGenesis)
	f.Add(`{"chain_id": "demo", "app_hash": "q80=", "consensus": {}, "linsbft": {"mode": "pipelined", "epoch_length": 5}}`)
	f.Fuzz(func(t *testing.T, text string) {
		genesis, err := loadGenesis(t, text)
		if err != nil {
			require.ErrorContains(t, err, "genesis.json")
			return
		}
		// The node builds this set, and CometBFT panics on a bad one.
		require.Len(t, genesis.Doc.ValidatorHash(), 32)
		require.NoError(t, genesis.Params.Validate())
	})
}
