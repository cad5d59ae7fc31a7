package node_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/node"
)

func TestANodeOnPebbleRestartsAndRollsBack(t *testing.T) {
	for _, mode := range []node.Mode{node.Pipelined, node.Compatible} {
		t.Run(string(mode), func(t *testing.T) {
			conf := loneValidator(t, mode)
			conf.DBBackend = "pebbledb"
			runTo(t, conf, 6)
			_, _, err := node.Rollback(conf, 2, true)
			require.NoError(t, err)
			runTo(t, conf, 9)
			for _, name := range []string{"blockstore.db", "state.db", "tx_index.db", "linsbft/origin-0/chain-v2.db"} {
				options, err := filepath.Glob(filepath.Join(conf.DBDir(), name, "OPTIONS-*"))
				require.NoError(t, err)
				require.NotEmpty(t, options, "pebble did not write %s", name)
			}
		})
	}
}

func TestStartNamesABackEndThatIsNotBuiltIn(t *testing.T) {
	conf := loneValidator(t, node.Compatible)
	conf.DBBackend = "badgerdb"
	require.ErrorContains(t, node.Run(t.Context(), conf), `db_backend is "badgerdb", which is not built into this program`)
}
