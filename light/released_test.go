package light_test

import (
	"archive/tar"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/light"
)

// releasedChain holds what a release's node answered, up to a height.
type releasedChain struct {
	Height  int64
	Answers []answers
	genesis *light.Genesis
}

func readReleased(t *testing.T, name string) (c releasedChain) {
	file, err := os.Open("../test/release/testdata/cf70e8f/" + name + ".tar.gz")
	require.NoError(t, err)
	defer file.Close()
	unpacked, err := gzip.NewReader(file)
	require.NoError(t, err)
	for archive := tar.NewReader(unpacked); c.genesis == nil || c.Answers == nil; {
		entry, err := archive.Next()
		require.NoError(t, err)
		switch entry.Name {
		case "./fixture.json":
			require.NoError(t, json.NewDecoder(archive).Decode(&c))
		case "./node0/config/genesis.json":
			path := filepath.Join(t.TempDir(), "genesis.json")
			require.NoError(t, os.WriteFile(path, must(io.ReadAll(archive)), 0o600))
			c.genesis, err = light.LoadGenesis(path)
			require.NoError(t, err)
		}
	}
	return c
}

func recordedAnswer[T any](t *testing.T, c releasedChain, format string, number int64) *T {
	result := new(T)
	require.NoError(t, unwrap(fmt.Appendf(nil, `{"result":%s}`, c.Answers[0][fmt.Sprintf(format, number)]), result))
	return result
}

// groupKey returns some valid key.
func groupKey(t *testing.T) []byte {
	if someKey == nil {
		someKey = recordedAnswer[rpcresult.Epoch](t, readReleased(t, "compatible"), "/epoch?number=%d", 2).GroupKey
	}
	return someKey
}

var someKey []byte

func TestAReleasesProofsVerify(t *testing.T) {
	for _, name := range []string{"compatible", "pipelined", "evm"} {
		t.Run(name, func(t *testing.T) {
			c := readReleased(t, name)
			hashOf := func(height int64) []byte {
				return recordedAnswer[results.ResultBlock](t, c, "/block?height=%d", height).BlockID.Hash
			}
			// The confirmations of the last few name blocks that are not recorded.
			proofs := recordedAnswer[rpcresult.FinalityProof](t, c, "/finality_proof?height=%d", c.Height)
			proofs.Execution = nil
			c.Answers[0][fmt.Sprint("/finality_proof?height=", c.Height)] = must(cmtjson.Marshal(proofs))
			servers, last := []string{c.Answers[0].serve(t)}, c.Height-2
			for _, trust := range []light.Trust{
				fromGenesis, {Height: last, Hash: hashOf(last)}, {Epoch: 2, Hash: recordedAnswer[rpcresult.Epoch](t, c, "/epoch?number=%d", 2).Hash},
			} {
				client, err := light.New(t.Context(), light.Config{Genesis: c.genesis, Servers: servers, Trust: trust})
				require.NoError(t, err)
				for height := int64(1); height <= last; height++ {
					block, err := client.Verify(t.Context(), height)
					require.NoError(t, err, "height %d", height)
					require.True(t, block.Executed)
					require.EqualValues(t, hashOf(height), block.Header.Hash())
					require.EqualValues(t, 1, block.Version)
					require.False(t, block.ByStake)
				}
				block, err := client.Verify(t.Context(), c.Height)
				require.NoError(t, err)
				require.True(t, block.Threshold)
			}
		})
	}
}
