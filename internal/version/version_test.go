package version

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNodeInfoIsSemverWhateverTheStamp(t *testing.T) {
	for stamp, want := range map[string]string{
		"":                    "0.38.0+linsbft",
		"dev":                 "0.38.0+linsbft.dev",
		"v1.2.3-rc.1+dirty":   "0.38.0+linsbft.v1.2.3-rc.1.dirty",
		"feature/naïve..idea": "0.38.0+linsbft.feature.na.ve.idea",
	} {
		require.Equal(t, want, nodeInfo(stamp))
	}
}
