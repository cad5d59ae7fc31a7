package fetch

import (
	"encoding/base64"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/limits"
	"github.com/linsbft/linsbft/internal/rpcresult"
)

func answer(t testing.TB, result any) []byte {
	text, err := cmtjson.Marshal(result)
	require.NoError(t, err)
	return fmt.Appendf(nil, `{"jsonrpc":"2.0","id":-1,"result":%s}`, text)
}

// lightest returns a block with the shortest parts that there are.
func lightest(txs, signatures int) *types.Block {
	commit := &types.Commit{Signatures: slices.Repeat([]types.CommitSig{types.NewCommitSigAbsent()}, signatures)}
	attack := &types.LightClientAttackEvidence{ConflictingBlock: &types.LightBlock{SignedHeader: &types.SignedHeader{Commit: commit}}}
	return &types.Block{
		Data: types.Data{Txs: slices.Repeat(types.Txs{{}, {1}}, txs/2)}, LastCommit: commit,
		Evidence: types.EvidenceData{Evidence: types.EvidenceList{attack}},
	}
}

func TestTheDensestHonestAnswersPass(t *testing.T) {
	want := lightest(1<<14, 3000)
	got, err := decodeBlock(answer(t, results.ResultBlock{Block: want}))
	require.NoError(t, err)
	require.Equal(t, want.Data.Hash(), got.Data.Hash())
	require.Equal(t, want.LastCommit.Hash(), got.LastCommit.Hash())
	require.Len(t, got.Evidence.Evidence, 1)

	key := ed25519.GenPrivKey().PubKey()
	seats := slices.Repeat([]rpcresult.Member{{Address: key.Address(), PubKey: key}}, limits.MaxSeats)
	_, err = decode[rpcresult.Epoch](answer(t, rpcresult.Epoch{Committee: seats}))
	require.NoError(t, err)
}

// These are worked out from one entry of each kind, since the answers themselves are too large for a test.
func TestTheLargestHonestAnswersFit(t *testing.T) {
	absent := types.NewCommitSigAbsent()
	text, err := cmtjson.Marshal(absent)
	require.NoError(t, err)
	signatures := limits.MaxCometEvidenceBytes/(absent.ToProto().Size()+2) + types.MaxVotesCount
	require.LessOrEqual(t, signatures*(strings.Count(string(text), ",")+1), maxValues)

	encoded := base64.StdEncoding.EncodedLen
	require.Less(t, encoded(limits.MaxBlockBytes)+limits.MaxTxs*len(`"==",`)+signatures*(len(text)+1), maxBlockAnswer)
	require.Less(t, encoded(limits.MaxPayloadBytes+2*limits.MaxProofBytes), maxBlockAnswer)
	require.Less(t, encoded(2*limits.MaxProofBytes+limits.MaxConsensusBlockBytes)+limits.MaxSeats<<10, maxAnswer)
}

// maxCost is the most that decoding allocates for each byte of an answer.
const maxCost = 48

func TestDecodingCostsABoundedMultiple(t *testing.T) {
	list := func(entry string, width int) string {
		return "[" + strings.Repeat(fmt.Sprintf("%-*s,", max(0, width-1), entry), (1<<18)/max(width, len(entry)+1)) + entry + "]"
	}
	for _, entry := range []string{"0", `""`, "null", "{}", "[]"} {
		for _, width := range []int{0, bytesPerValue, bytesPerObject} {
			for form, decode := range map[string]func([]byte){
				`{"block":{"last_commit":{"signatures":%s}}}`:    func(body []byte) { _, _ = decodeBlock(body) },
				`{"block":{"data":{"txs":%s}}}`:                  func(body []byte) { _, _ = decodeBlock(body) },
				`{"signed_header":{"commit":{"signatures":%s}}}`: func(body []byte) { _, _ = decode[results.ResultCommit](body) },
				`{"block_metas":%s}`:                             func(body []byte) { _, _ = decode[results.ResultBlockchainInfo](body) },
				`{"committee":%s}`:                               func(body []byte) { _, _ = decode[rpcresult.Epoch](body) },
			} {
				body := []byte(`{"result":` + fmt.Sprintf(form, list(entry, width)) + "}")
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				decode(body)
				runtime.ReadMemStats(&after)
				require.Less(t, int(after.TotalAlloc-before.TotalAlloc), maxCost*len(body), "%s with %s in %d bytes", form, entry, width)
			}
		}
	}
}

// FuzzAnswers checks that no answer makes a decoder panic, and that a block's own decoder agrees with CometBFT's encoder.
func FuzzAnswers(f *testing.F) {
	key := ed25519.GenPrivKeyFromSecret(nil).PubKey()
	f.Add(answer(f, results.ResultBlock{Block: lightest(2, 1)}))
	f.Add(answer(f, results.ResultValidators{Validators: []*types.Validator{types.NewValidator(key, 1)}}))
	f.Add(answer(f, rpcresult.Epoch{Committee: []rpcresult.Member{{PubKey: key}}, Record: []byte{1}}))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = decode[results.ResultValidators](body)
		_, _ = decode[results.ResultCommit](body)
		_, _ = decode[results.ResultBlockchainInfo](body)
		_, _ = decode[rpcresult.Epoch](body)
		_, _ = decode[rpcresult.FinalityProof](body)
		if block, err := decodeBlock(body); err == nil {
			again, err := decodeBlock(answer(t, results.ResultBlock{Block: &types.Block{Data: types.Data{Txs: block.Txs}}}))
			require.NoError(t, err)
			require.Equal(t, block.Data.Hash(), again.Data.Hash())
		}
	})
}
