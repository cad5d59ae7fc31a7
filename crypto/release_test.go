package crypto

import (
	"encoding/hex"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// Stored chains replay their DKG, so a committee with one share each must keep
// the bytes of release cf70e8f. The digests come from that release's code.
func TestEvenCommitteeKeepsItsBytes(t *testing.T) {
	even, err := Allot(slices.Repeat([]int64{10}, 7), 3)
	require.NoError(t, err)
	for want, config := range map[string]DKGConfig{
		"09966819901e752cb618cb498dea1c14a0d8f700b42c5b612b670977cb7ba366": epochConfig(BN256, Exact, 7, 2),
		"849b77c69c2581af9e9ffcde59b5e55bde2bb8f6e85345fa8f78e593dd597594": epochConfig(BN254, Sparse, 7, 2),
	} {
		for _, config.Allotment = range []*Allotment{nil, even} {
			c := newChain(t, config)
			c.conducts[1], c.conducts[5] = spoilShares(t), silent
			var record []byte
			for _, b := range c.finish().blocks {
				record = append(record, byte(len(b.contributions)))
				for _, contribution := range b.contributions {
					record = append(record, contribution.Body...)
				}
			}
			for _, share := range c.shares() {
				record = append(record, share.Signature...)
			}
			digest := Keccak(slices.Concat(record, c.key().GroupKey(), c.requireSigns(c.shares())))
			require.Equal(t, want, hex.EncodeToString(digest))
		}
	}
}
