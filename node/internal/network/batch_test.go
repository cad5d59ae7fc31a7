package network

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	mempoolpb "github.com/linsbft/linsbft/proto/linsbft/mempool/v1"
)

// FuzzViewBatch holds the decoder that does not copy to the generated one.
func FuzzViewBatch(f *testing.F) {
	for _, batch := range []*mempoolpb.Batch{{}, {Version: 1, Height: -5, HandOver: true, Txs: []byte("\x01a")}} {
		body, err := batch.Marshal()
		require.NoError(f, err)
		_, err = viewBatch(body)
		require.NoError(f, err)
		f.Add(body)
		f.Add(append(body, 5<<3, 1))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		view, err := viewBatch(body)
		var want mempoolpb.Batch
		if err != nil || want.Unmarshal(body) != nil {
			return
		}
		require.True(t, bytes.Equal(want.Txs, view.Txs))
		want.Txs = view.Txs
		require.Equal(t, &want, view)
	})
}

func TestMalformedBatchesAreNamed(t *testing.T) {
	for cause, body := range map[string][]byte{
		"over 64 fields":          bytes.Repeat([]byte{1 << 3, 1}, maxBatchFields+1),
		"field 4 has wire type 0": {4 << 3, 1},
		"field 9 has wire type 3": {9<<3 | 3},
		"unexpected EOF":          {4<<3 | 2, 5},
		"in the middle":           {1 << 3, 1, 4<<3 | 2, 1, 9},
	} {
		_, _, err := SplitBatch(body)
		require.ErrorContains(t, err, cause)
	}
}
