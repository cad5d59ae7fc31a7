package commands_test

import (
	"bytes"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/commands"
	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/version"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// inSandbox keeps commands away from the developer's own home, and returns
// the directory in which they run.
func inSandbox(t *testing.T) string {
	t.Helper()
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "CMT") || name == "TMHOME" {
			t.Setenv(name, "")
		}
	}
	dir := t.TempDir()
	t.Setenv("HOME", dir)
	t.Chdir(dir)
	return dir
}

func try(t *testing.T, line string) (string, error) {
	t.Helper()
	var out bytes.Buffer
	root := commands.New()
	root.SetArgs(strings.Fields(line))
	root.SetOut(&out)
	err := root.ExecuteContext(t.Context())
	return strings.TrimSpace(out.String()), err
}

func run(t *testing.T, line string) string {
	t.Helper()
	out, err := try(t, line)
	require.NoError(t, err)
	return out
}

func refused(t *testing.T, line, want string) {
	t.Helper()
	_, err := try(t, line)
	require.ErrorContains(t, err, want, line)
}

func genesisOf(t *testing.T, root string) *home.Genesis {
	t.Helper()
	genesis, err := home.LoadGenesis(filepath.Join(root, "config", "genesis.json"))
	require.NoError(t, err)
	return genesis
}

func TestInitWritesTheParameters(t *testing.T) {
	inSandbox(t)
	run(t, "init")
	require.Equal(t, home.DefaultParams(home.Compatible), genesisOf(t, ".cometbft").Params)

	run(t, "init --home a --mode pipelined")
	require.Equal(t, home.DefaultParams(home.Pipelined), genesisOf(t, "a").Params)

	run(t, "init --home b --fault-model changing --epoch-length 7 --curve bn254 --band sparse --max-validators 9 --leader-weighting even")
	require.Equal(t, "mode=compatible fault_model=changing epoch_length=7 curve=bn254 band=sparse max_validators=9 leader_weighting=even voting=stake",
		genesisOf(t, "b").Params.String())

	run(t, "init --home c --mode pipelined --voting seats --certificates listed")
	require.Equal(t, pb.Rules{Version: 2, BySeats: true, ListedOnly: true}, genesisOf(t, "c").Params.Rules())
}

func TestInitJudgesFlagsByWhatAGenesisWithoutVotingMeans(t *testing.T) {
	inSandbox(t)
	run(t, "init")
	require.NoError(t, os.WriteFile(".cometbft/config/genesis.json", []byte(`{"chain_id": "old", "linsbft": {"mode": "pipelined"}}`), 0o600))
	run(t, "init --mode pipelined --voting seats --leader-weighting even --certificates threshold")
	for _, flag := range []string{"--voting stake", "--leader-weighting stake", "--certificates listed"} {
		refused(t, "init "+flag, flag+" was not applied")
	}
}

func TestTestnetTakesUnevenPowers(t *testing.T) {
	inSandbox(t)
	powersOf := func(root string) (powers []int64) {
		for _, validator := range genesisOf(t, root).Doc.Validators {
			powers = append(powers, validator.Power)
		}
		return powers
	}
	run(t, "testnet --o a --powers 40,010 --powers 7 --n 1")
	require.Equal(t, []int64{40, 10, 7}, powersOf("a/node3"))

	run(t, "testnet --o b --app evm --powers 500,3")
	require.Equal(t, []int64{500, 3}, powersOf("b/node1"))
	var state evmapp.Genesis
	require.NoError(t, json.Unmarshal(genesisOf(t, "b/node1").Doc.AppState, &state))
	stake := (*big.Int)(state.Validators[1].Stake)
	require.Equal(t, evmapp.Ether(3), stake)

	run(t, "testnet --o c --app evm --v 2")
	require.Equal(t, []int64{1000, 1000}, powersOf("c/node0"))
	refused(t, "devnet --dir c --powers 1,2", "which began with 1000,1000")

	require.NoError(t, os.WriteFile("base.toml", []byte("[linsbft]\ncertificates = \"listed\""), 0o600))
	refused(t, "testnet --config base.toml", "give --certificates listed")
	run(t, "testnet --config base.toml --certificates listed")
}

func TestInitSaysWhenAFlagComesTooLate(t *testing.T) {
	inSandbox(t)
	run(t, "init --mode pipelined")
	run(t, "init")
	run(t, "init --mode pipelined")
	refused(t, "init --mode compatible", "--mode compatible was not applied")
	require.Equal(t, home.Pipelined, genesisOf(t, ".cometbft").Params.Mode)
}

func TestHomeFromTheEnvironment(t *testing.T) {
	for _, name := range []string{"CMTHOME", "CMT_HOME", "TMHOME"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(name, filepath.Join(inSandbox(t), "chosen"))
			run(t, "init")
			require.FileExists(t, "chosen/config/genesis.json")
			run(t, "show-node-id --home chosen")
			refused(t, "show-node-id --home other", "$"+name)
		})
	}
}

func TestKeyCommands(t *testing.T) {
	inSandbox(t)
	refused(t, "show-node-id", "node_key.json")
	refused(t, "show-validator", "priv_validator_key.json")

	id := run(t, "gen_node_key")
	require.Len(t, id, 40)
	refused(t, "gen-node-key", "already exists")
	run(t, "init")
	require.Equal(t, id, run(t, "show_node_id"))
	require.Regexp(t, "^12D3Koo", run(t, "show-node-id --libp2p"))

	var shown crypto.PubKey
	require.NoError(t, cmtjson.Unmarshal([]byte(run(t, "show-validator")), &shown))
	require.Equal(t, genesisOf(t, ".cometbft").Doc.Validators[0].PubKey, shown)

	var generated privval.FilePV
	require.NoError(t, cmtjson.Unmarshal([]byte(run(t, "gen-validator")), &generated))
	require.Equal(t, generated.Key.PrivKey.PubKey().Address(), generated.Key.Address)
}

func TestUnsafeResetAll(t *testing.T) {
	inSandbox(t)
	run(t, "init --home a")
	key := run(t, "show-validator --home a")
	require.NoError(t, os.MkdirAll("a/data/linsbft", 0o700))
	run(t, "unsafe_reset_all --home a")
	require.NoDirExists(t, "a/data/linsbft")
	require.Equal(t, key, run(t, "show-validator --home a"))
}

func TestVersion(t *testing.T) {
	require.Equal(t, version.Version, run(t, "version"))
	var report struct {
		NodeInfo string `json:"node_info"`
	}
	require.NoError(t, json.Unmarshal([]byte(run(t, "version -v")), &report))
	require.Equal(t, version.NodeInfo(), report.NodeInfo)
}

func TestTestnetLinksTheHomes(t *testing.T) {
	inSandbox(t)
	require.NoError(t, os.WriteFile("base.toml", []byte("[consensus]\ntimeout_commit = \"7s\""), 0o600))
	run(t, "testnet --v 2 --n 1 --o net --mode pipelined --initial-height 9 --config base.toml --starting-ip-address 127.0.0.255")

	genesis := genesisOf(t, "net/node0")
	require.Equal(t, genesis, genesisOf(t, "net/node2"))
	require.Equal(t, home.DefaultParams(home.Pipelined), genesis.Params)
	require.EqualValues(t, 9, genesis.Doc.InitialHeight)
	require.Len(t, genesis.Doc.Validators, 2)

	conf, err := home.LoadConfig("net/node1")
	require.NoError(t, err)
	require.Equal(t, 7*time.Second, conf.Consensus.TimeoutCommit)
	require.Equal(t,
		run(t, "show-node-id --home net/node0")+"@127.0.0.255:26656,"+run(t, "show-node-id --home net/node2")+"@127.0.1.1:26656",
		conf.P2P.PersistentPeers)
	validator, err := home.LoadValidator(conf)
	require.NoError(t, err)
	require.Equal(t, validator.Key.PubKey, genesis.Doc.Validators[1].PubKey)

	refused(t, "testnet --o net", "is not empty")
	require.Equal(t, genesis, genesisOf(t, "net/node0"))
}

func TestStartChecksItsInputBeforeRunning(t *testing.T) {
	inSandbox(t)
	run(t, "init")
	refused(t, "start --genesis_hash ABCD", "but --genesis_hash is ABCD")
	refused(t, "node --halt-height -1", "must not be negative")
	refused(t, "run --consensus.create_empty_blocks_interval soon", "--consensus.create_empty_blocks_interval: ")
	refused(t, "start --log_level loud", `log_level "loud"`)
}

func TestStartChecksWhatTheEVMApplicationCannotSee(t *testing.T) {
	inSandbox(t)
	run(t, "init --home a --epoch-length 50")
	const start = "start --home a --proxy_app evm --evm.rpc-address="
	refused(t, "start --home a --proxy_app kvstore --evm.tracing", "--evm.tracing is for the built-in application evm")
	refused(t, start, "has no app_state; write one with `evmapp init`")

	genesis := genesisOf(t, "a")
	genesis.Doc.AppState = []byte(`{"epoch_length": 49}`)
	require.NoError(t, genesis.Save("a/config/genesis.json"))
	refused(t, start, "app_state.epoch_length is 49, below the engine's 50")
	t.Setenv("CMT_MEMPOOL_KEEP_INVALID_TXS_IN_CACHE", "true")
	refused(t, start, "keep-invalid-txs-in-cache must be false")
	t.Setenv("CMT_MEMPOOL_TYPE", "nop")
	refused(t, start, `mempool.type is "nop"`)
	require.NoDirExists(t, "a/data/evm")
}

func TestDoctorKnowsTheBuiltInApplications(t *testing.T) {
	inSandbox(t)
	run(t, "init")
	const doctor = "doctor --rpc.laddr unix://absent.sock --proxy_app "
	require.Contains(t, run(t, doctor+"kvstore"), "runs inside the node")
	report, err := try(t, doctor+"kvstor")
	require.Error(t, err)
	require.Contains(t, report, `proxy_app is "kvstor", which is neither an address nor one of`)
}

func TestBadFlagsLeaveNothingBehind(t *testing.T) {
	dir := inSandbox(t)
	t.Setenv("TMPDIR", dir)
	for line, want := range map[string]string{
		"init --mode fast":                             "must be pipelined or compatible",
		"init --colour":                                "see `linsbft init --help`",
		"init --voting seats":                          "needs pipelined mode",
		"init --voting=":                               `voting is "", but must be stake or seats`,
		"init --certificates none":                     "must be threshold or listed",
		"testnet --v 3 --powers 1,2":                   "--v is 3, but --powers has 2 values",
		"testnet --powers 1,,2":                        `"" is no power`,
		"testnet --powers 1,0":                         `"0" is no power`,
		"devnet --powers 1.5":                          `"1.5" is no power`,
		"devnet --powers 1152921504606846975,1":        "their sum is at most",
		"testnet --o . --app evm --powers 80000000000": "stake must be from",
		"testnet --v 0":                                "at least 1 validator",
		"testnet --n 9223372036854775807":              "at most 2048 nodes",
		"testnet --hostname only-one":                  "4 nodes but 1 --hostname",
		"testnet --starting-ip-address nowhere":        "not an IP address",
		"testnet --config missing.toml":                "missing.toml",
		`testnet --o . --hostname-prefix "`:            "config.toml",
		"devnet --validators 0":                        "from 1 to 128",
		"devnet --base-port 65535":                     "--base-port is 65535",
		"devnet --evm.tracing":                         "but the application is kvstore",
		"devnet --app chess":                           "kvstore",
	} {
		refused(t, line, want)
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Empty(t, left, line)
	}
}
