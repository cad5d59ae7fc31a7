//go:build e2e

package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/test/testnet"
)

// fixture is what the homes of one archive are known to hold. It lies beside them, in fixture.json.
type fixture struct {
	Height    int64
	BlockHash string
	// Tx is the hash of a transaction: CometBFT's, or Ethereum's on an EVM chain.
	Tx string
	// Answers has, for each node, what the release said. After the first node, it has only what differs.
	// An archive without it is one home.
	Answers []object `json:",omitempty"`
}

func TestStoredHomesContinue(t *testing.T) {
	program := testnet.LinSBFT.Binary(t)
	for _, archive := range recorded(t, "*.tar.gz") {
		t.Run(archive, func(t *testing.T) {
			dir, evm := t.TempDir(), filepath.Base(archive) == "evm.tar.gz"
			testnet.Run(t, "tar", "-xzf", archive, "-C", dir)
			var known fixture
			text, err := os.ReadFile(filepath.Join(dir, "fixture.json"))
			require.NoError(t, err)
			require.NoError(t, json.Unmarshal(text, &known))
			homes := []string{dir}
			if len(known.Answers) > 0 {
				homes = homesIn(t, dir)
			}

			nodes := startNodes(t, program, homes, evm)
			for i, n := range nodes {
				for question, want := range known.answersOf(i, evm) {
					require.NoError(t, includes(n.ask(question), want), "node %d, %s", i, question)
				}
			}

			// Every node takes a new transaction, and goes on into an epoch that this build has opened.
			_, lookUp := nodes[0].commit(evm, 1)
			epoch := nodes[0].number(nodes[0].ask("/epoch"), "epoch") + 1
			height := nodes[0].number(nodes[0].await(fmt.Sprint("/epoch?number=", epoch)), "start_height")
			for _, n := range nodes {
				n.await(lookUp)
				n.await(fmt.Sprint("/block?height=", height+confirmationGap))
				require.NotContains(t, n.process.Log(), "Not voting")
			}
			// Old and new proofs verify from genesis.
			for height, hash := range map[int64]string{known.Height: known.BlockHash, height: nodes[0].blockHash(height)} {
				last := nodes[len(nodes)-1]
				require.Contains(t, testnet.Run(t, program, "verify", fmt.Sprint(height), "--home", last.home, "--rpc", last.rpc), hash)
			}
		})
	}
}

// confirmationGap is how many blocks later a block's result is surely confirmed.
const confirmationGap = 8

func (f *fixture) answersOf(node int, evm bool) object {
	answers := object{fmt.Sprint("/block?height=", f.Height): object{"block_id": object{"hash": f.BlockHash}}}
	if evm {
		answers[receiptOf(common.HexToHash(f.Tx))] = object{"status": "0x1"}
	} else {
		answers["/tx?hash=0x"+f.Tx] = object{"hash": f.Tx}
		answers[`/abci_query?data="key0"`] = object{"response": object{"value": "dmFsdWU="}}
	}
	if len(f.Answers) > 0 {
		maps.Copy(answers, f.Answers[0])
		maps.Copy(answers, f.Answers[node])
	}
	return answers
}

// includes checks that an answer is as it was, but for new keys.
func includes(got, want any) error {
	switch want := want.(type) {
	case object:
		fields, _ := got.(object)
		for key := range want {
			if err := includes(fields[key], want[key]); err != nil {
				return fmt.Errorf("%s: %w", key, err)
			}
		}
	case []any:
		entries, _ := got.([]any)
		if len(entries) != len(want) {
			return fmt.Errorf("%d entries, not %d", len(entries), len(want))
		}
		for i := range want {
			if err := includes(entries[i], want[i]); err != nil {
				return fmt.Errorf("%d: %w", i, err)
			}
		}
	default:
		if got != want {
			return fmt.Errorf("%v, not %v", got, want)
		}
	}
	return nil
}

func TestAChangedAnswerIsNoticed(t *testing.T) {
	want := object{"block": object{"txs": []any{"a", "b"}}}
	require.NoError(t, includes(object{"block": object{"txs": []any{"a", "b"}, "new": true}}, want))
	require.EqualError(t, includes(object{"block": object{"txs": []any{"a", "c"}}}, want), "block: txs: 1: c, not b")
	require.EqualError(t, includes(object{"block": nil}, want), "block: txs: 0 entries, not 2")
}

func receiptOf(tx common.Hash) string { return fmt.Sprintf(`eth_getTransactionReceipt ["%s"]`, tx) }

func (n *node) blockHash(height int64) string {
	return n.ask(fmt.Sprint("/block?height=", height)).(object)["block_id"].(object)["hash"].(string)
}

// commit returns a new transaction's hash, and the question that finds it.
func (n *node) commit(evm bool, nonce uint64) (hash, lookUp string) {
	if !evm {
		hash = n.ask(fmt.Sprintf(`/broadcast_tx_sync?tx="key%d=value"`, nonce)).(object)["hash"].(string)
		lookUp = "/tx?hash=0x" + hash
	} else {
		chain := new(big.Int).SetUint64(evmapp.NewGenesis().ChainID)
		tx := types.MustSignNewTx(evmapp.DevAccounts()[1].Key, types.LatestSignerForChainID(chain), &types.DynamicFeeTx{
			ChainID: chain, Nonce: nonce, To: &common.Address{0xF1, byte(nonce)}, Value: common.Big1,
			Gas: params.TxGas, GasTipCap: big.NewInt(params.GWei), GasFeeCap: big.NewInt(100 * params.GWei),
		})
		encoded, err := tx.MarshalBinary()
		require.NoError(n.t, err)
		n.ask(fmt.Sprintf(`eth_sendRawTransaction ["%#x"]`, encoded))
		hash, lookUp = tx.Hash().Hex(), receiptOf(tx.Hash())
	}
	n.await(lookUp)
	return hash, lookUp
}

func homesIn(t *testing.T, dir string) []string {
	homes, err := filepath.Glob(filepath.Join(dir, "node*"))
	require.NoError(t, err)
	return homes
}

const (
	epochLength = 16
	config      = `
[p2p]
allow_duplicate_ip = true
addr_book_strict = false
[consensus]
timeout_commit = "100ms"
timeout_propose = "1s"
`
)

func layOut(t *testing.T, p programs, flags ...string) []string {
	dir, template := t.TempDir(), filepath.Join(t.TempDir(), "config.toml")
	require.NoError(t, os.WriteFile(template, []byte(config), 0o600))
	testnet.Run(t, append([]string{
		p.linsbft, "testnet", "--o", dir, "--config", template, "--populate-persistent-peers=false", fmt.Sprint("--epoch-length=", epochLength),
	}, flags...)...)
	return homesIn(t, dir)
}

// recordHomes runs a chain until it has a hand-over and a later threshold certificate. It stops
// the first node and kills the others.
func recordHomes(t *testing.T, p programs, archive string, flags []string) {
	homes, evm := layOut(t, p, flags...), filepath.Base(archive) == "evm.tar.gz"
	if !evm {
		makeUneven(t, homes)
	}
	nodes := startNodes(t, p.linsbft, homes, evm)
	tx, lookUp := nodes[0].commit(evm, 0)
	known := fixture{Tx: tx, Height: max(epochLength+1, nodes[0].number(nodes[0].ask("/finality_proof"), "height"))}
	for nodes[0].await(fmt.Sprint("/finality_proof?height=", known.Height)).(object)["certificate"] != "threshold" {
		known.Height++
		require.Less(t, known.Height, int64(20*epochLength), "no certificate is in threshold form")
	}
	known.BlockHash = nodes[0].blockHash(known.Height)
	for i, n := range nodes {
		n.await(fmt.Sprint("/block?height=", known.Height+confirmationGap))
		known.Answers = append(known.Answers, object{})
		for _, question := range append(questions(known.Height, evm), lookUp) {
			if answer := n.ask(question); !reflect.DeepEqual(answer, known.Answers[0][question]) {
				known.Answers[i][question] = answer
			}
		}
	}
	require.Equal(t, 0, nodes[0].process.Stop())
	for _, n := range nodes[1:] {
		n.process.Kill()
	}
	dir := filepath.Dir(homes[0])
	text, err := json.Marshal(known)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "fixture.json"), text, 0o600))
	testnet.Run(t, "tar", "-czf", archive, "--exclude=LOG*", "--owner=0", "--group=0", "-C", dir, ".")
}

// questions asks for everything that is stored up to a height.
func questions(height int64, evm bool) (all []string) {
	all = append(all, "/genesis")
	for epoch := range (height + epochLength - 1) / epochLength {
		all = append(all, fmt.Sprint("/epoch?number=", epoch+1))
	}
	for h := int64(1); h <= height; h++ {
		for _, route := range []string{"/block", "/block_results", "/commit", "/validators", "/consensus_params", "/finality_proof"} {
			all = append(all, fmt.Sprint(route, "?height=", h))
		}
	}
	if evm {
		all = append(all, `eth_getBlockByNumber ["0x0",true]`, `eth_getBlockByNumber ["0x1",true]`,
			fmt.Sprintf(`eth_getBalance ["%s","latest"]`, common.Address{0xF1}))
	}
	return all
}

func makeUneven(t *testing.T, homes []string) {
	for _, home := range homes {
		path := filepath.Join(home, "config", "genesis.json")
		genesis := readFile(t, path, json.Unmarshal)
		for i, validator := range genesis["validators"].([]any) {
			validator.(object)["power"] = fmt.Sprint(60 / (i + 1))
		}
		text, err := json.MarshalIndent(genesis, "", "  ")
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(path, text, 0o600))
	}
}
