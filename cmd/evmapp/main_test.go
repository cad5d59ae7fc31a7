package main

import (
	"bytes"
	"context"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/privval"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/internal/home"
)

// TestMain hides the developer's own home, which --home would contradict.
func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "CMT") || name == "TMHOME" {
			_ = os.Unsetenv(name)
		}
	}
	m.Run()
}

func run(ctx context.Context, args ...string) (string, error) {
	var output bytes.Buffer
	cmd := rootCommand()
	cmd.SetArgs(args)
	cmd.SetOut(&output)
	err := cmd.ExecuteContext(ctx)
	return output.String(), err
}

func mustRun(t *testing.T, args ...string) string {
	t.Helper()
	output, err := run(t.Context(), args...)
	require.NoError(t, err)
	return output
}

func genesisPath(home string) string { return filepath.Join(home, "config", "genesis.json") }

// newHome writes what an engine's init would, with the shortest unbonding.
func newHome(t *testing.T) string {
	t.Helper()
	home := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(home, "config"), 0o700))
	key := privval.GenFilePV(filepath.Join(home, "config", "priv_validator_key.json"), "").Key
	key.Save()
	doc := cmttypes.GenesisDoc{
		ChainID: "test", GenesisTime: time.Unix(1_700_000_000, 0), ConsensusParams: cmttypes.DefaultConsensusParams(),
		Validators: []cmttypes.GenesisValidator{{PubKey: key.PubKey, Power: 10}},
	}
	doc.ConsensusParams.Evidence.MaxAgeNumBlocks, doc.ConsensusParams.Evidence.MaxAgeDuration = 1, time.Second
	require.NoError(t, doc.SaveAs(genesisPath(home)))
	data, err := os.ReadFile(genesisPath(home))
	require.NoError(t, err)
	data = append([]byte(`{"linsbft": {"mode": "pipelined", "epoch_length": "2"},`), data[1:]...)
	require.NoError(t, os.WriteFile(genesisPath(home), data, 0o600))
	return home
}

func initRequest(t *testing.T, home string) *abci.RequestInitChain {
	t.Helper()
	doc, err := cmttypes.GenesisDocFromFile(genesisPath(home))
	require.NoError(t, err)
	return &abci.RequestInitChain{Time: doc.GenesisTime, AppStateBytes: doc.AppState, ConsensusParams: new(doc.ConsensusParams.ToProto())}
}

func TestInit(t *testing.T) {
	home, owner := newHome(t), evmapp.DevAccounts()[3].Address
	_, err := run(t.Context(), "init", "--home", home)
	require.ErrorContains(t, err, "give --dev, one --owner")
	_, err = run(t.Context(), "init", "--home", t.TempDir(), "--dev")
	require.ErrorContains(t, err, "no genesis file")
	require.Contains(t, mustRun(t, "init", "--home", home, "--dev"), "Those keys are public")
	_, err = run(t.Context(), "init", "--home", home, "--dev")
	require.ErrorContains(t, err, "--force")
	mustRun(t, "init", "--home", home, "--force", "--owner", owner.Hex(), "--fund", owner.Hex()+"=0.5", "--stake", "7", "--min-stake", "6.5")

	var file struct {
		LinSBFT  struct{ Mode string }
		AppState evmapp.Genesis `json:"app_state"`
	}
	data, err := os.ReadFile(genesisPath(home))
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &file))
	require.Equal(t, "pipelined", file.LinSBFT.Mode)
	require.EqualValues(t, 2, file.AppState.EpochLength)
	require.Equal(t, owner, file.AppState.Validators[0].Owner)
	require.Equal(t, "7", formatEther((*big.Int)(file.AppState.Validators[0].Stake)))
	require.Equal(t, "6.5", formatEther((*big.Int)(file.AppState.MinStake)))
	require.Len(t, file.AppState.Alloc, 1)
	require.Equal(t, "0.5", formatEther(file.AppState.Alloc[owner].Balance))
}

func TestInitFindsTheHomeAsTheEngineDoes(t *testing.T) {
	for _, name := range []string{"CMTHOME", "CMT_HOME", "TMHOME"} {
		t.Run(name, func(t *testing.T) {
			home := newHome(t)
			t.Setenv("HOME", t.TempDir())
			t.Setenv(name, home)
			mustRun(t, "init", "--dev")
			require.NotEmpty(t, initRequest(t, home).AppStateBytes)
		})
	}
}

func TestInitReadsTheGenesisAsTheEngineDoes(t *testing.T) {
	home := newHome(t)
	path := filepath.Join(home, "chain.json")
	require.NoError(t, os.WriteFile(filepath.Join(home, "config", "config.toml"), []byte(`genesis_file = "chain.json"`), 0o600))
	data, err := os.ReadFile(genesisPath(home))
	require.NoError(t, err)
	edited := "\ufeff" + strings.Replace(string(data), `"power": "10"`, `"power": 10`, 1)
	require.NoError(t, os.WriteFile(path, []byte(edited), 0o600))

	mustRun(t, "init", "--home", home, "--dev")
	data, err = os.ReadFile(path)
	require.NoError(t, err)
	require.Contains(t, string(data), `"chain_id": 1337`)
}

// A verifier can start from the genesis file only if InitChain keeps its validators.
func TestInitWritesThePowersThatInitChainGives(t *testing.T) {
	home := newHome(t)
	mustRun(t, "init", "--home", home, "--dev", "--stake", "7.9")
	config := evmapp.DefaultConfig(home)
	config.RPCAddress = ""
	app, err := evmapp.Open(config)
	require.NoError(t, err)
	defer app.Close()
	response, err := app.InitChain(t.Context(), initRequest(t, home))
	require.NoError(t, err)

	doc, err := cmttypes.GenesisDocFromFile(genesisPath(home))
	require.NoError(t, err)
	require.EqualValues(t, 7, doc.Validators[0].Power)
	require.EqualValues(t, 7, response.Validators[0].Power)
}

func TestAMisspeltStakeCommandFails(t *testing.T) {
	_, err := run(t.Context(), "stake", "withdrw")
	require.ErrorContains(t, err, `unknown command "withdrw"`)
}

func TestStartTakesALargeBlockOnBothTransports(t *testing.T) {
	for _, transport := range []string{"socket", "grpc"} {
		t.Run(transport, func(t *testing.T) {
			home := newHome(t)
			mustRun(t, "init", "--home", home, "--dev")
			t.Chdir(home) // a socket's path must be short
			var serving sync.WaitGroup
			serving.Go(func() {
				_, err := run(t.Context(), "start", "--home", home, "--transport", transport,
					"--address", "unix://abci.sock", "--engine-rpc", "unix://engine.sock", "--rpc-address", "")
				if err != nil {
					t.Error(err)
				}
			})
			t.Cleanup(serving.Wait)
			require.Eventually(t, func() bool { _, err := os.Stat("abci.sock"); return err == nil }, 30*time.Second, time.Millisecond)

			client, err := abcicli.NewClient("unix://"+filepath.Join(home, "abci.sock"), transport, false)
			require.NoError(t, err)
			require.NoError(t, client.Start())
			defer func() { require.NoError(t, client.Stop()) }()
			_, err = client.InitChain(t.Context(), initRequest(t, home))
			require.NoError(t, err)
			response, err := client.FinalizeBlock(t.Context(), &abci.RequestFinalizeBlock{Height: 1, Txs: [][]byte{make([]byte, 22<<20)}})
			require.NoError(t, err)
			require.Contains(t, response.TxResults[0].Log, "malformed transaction")
		})
	}
}

// startChain returns the URL of a chain that makes a height, ten seconds on, for
// each transaction and for each call of idle.
func startChain(t *testing.T, home string) (url string, idle func()) {
	t.Helper()
	config := evmapp.DefaultConfig(home)
	config.RPCAddress = "127.0.0.1:0"
	app, err := evmapp.Open(config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, app.Close()) })
	genesis := initRequest(t, home)
	_, err = app.InitChain(t.Context(), genesis)
	require.NoError(t, err)

	var mu sync.Mutex
	var height int64
	decide := func(ctx context.Context, txs ...[]byte) error {
		mu.Lock()
		defer mu.Unlock()
		height++
		req := &abci.RequestFinalizeBlock{Height: height, Time: genesis.Time.Add(time.Duration(height) * 10 * time.Second), Txs: txs}
		if _, err := app.FinalizeBlock(ctx, req); err != nil {
			return err
		}
		_, err := app.Commit(ctx, &abci.RequestCommit{})
		return err
	}
	app.Start(func(ctx context.Context, tx []byte) error { return decide(ctx, tx) })
	return "http://" + app.RPCAddress(), func() { require.NoError(t, decide(t.Context())) }
}

func TestStakeFromDepositToWithdrawal(t *testing.T) {
	first, joiner := newHome(t), newHome(t)
	mustRun(t, "init", "--home", first, "--dev")
	url, idle := startChain(t, first)
	stake := func(args ...string) []string {
		return append([]string{"stake", "--home", joiner, "--rpc", url, "--dev-account", "4"}, args...)
	}

	mustRun(t, stake("deposit", "30")...)
	mustRun(t, stake("top-up", "2.5")...)
	require.Contains(t, mustRun(t, stake("validators")...), `"stake_ether": "32.5"`)
	mustRun(t, stake("leave")...)
	require.Contains(t, mustRun(t, stake("status")...), `"status": "leaving"`)
	_, err := run(t.Context(), stake("withdraw")...)
	require.ErrorContains(t, err, "deposit has not finished unbonding")
	for range 10 {
		idle()
	}
	require.Contains(t, mustRun(t, stake("status")...), `"withdrawable": true`)
	mustRun(t, stake("withdraw")...)
	require.Contains(t, mustRun(t, stake("status")...), `"status": "none"`)
}

func FuzzParseEther(f *testing.F) {
	for _, seed := range []string{"0", "100", "0.000000000000000001", "1.", "1.2.3", "-1", "1e9", "1x1", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		wei, err := parseEther(text)
		if err != nil {
			return
		}
		want, ok := new(big.Rat).SetString(text)
		require.True(t, ok)
		require.Zero(t, want.Cmp(new(big.Rat).SetFrac(wei, evmapp.Ether(1))))
	})
}

func TestInitTakesAStakeForEachValidator(t *testing.T) {
	root := newHome(t)
	genesis, err := home.LoadGenesis(genesisPath(root))
	require.NoError(t, err)
	genesis.Doc.Validators = append(genesis.Doc.Validators, cmttypes.GenesisValidator{PubKey: ed25519.GenPrivKey().PubKey(), Power: 3})
	require.NoError(t, genesis.Save(genesisPath(root)))
	initWith := []string{"init", "--home", root, "--dev", "--force", "--stake"}

	_, err = run(t.Context(), append(initWith, "1,2,3")...)
	require.ErrorContains(t, err, "one for each of the 2 validators")
	require.Contains(t, mustRun(t, append(initWith, "40,2.5")...), "This chain counts seats")
	genesis, err = home.LoadGenesis(genesisPath(root))
	require.NoError(t, err)
	require.Equal(t, []int64{40, 2}, []int64{genesis.Doc.Validators[0].Power, genesis.Doc.Validators[1].Power})

	genesis.Params = home.DefaultParams(home.Pipelined)
	require.NoError(t, genesis.Save(genesisPath(root)))
	report := mustRun(t, append(initWith, "7")...)
	require.Contains(t, report, "uneven powers were replaced")
	require.NotContains(t, report, "This chain")
}
