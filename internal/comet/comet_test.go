package comet

import (
	"bytes"
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
)

// These fail if the release in go.mod renames what is looked up by name.

func TestSettingsAreFound(t *testing.T) {
	conf := cfg.DefaultConfig()
	require.Equal(t, defaultTimeTolerance, conf.Consensus.BlockTimeTolerance)
	require.False(t, Libp2pEnabled(conf.P2P))
	conf.Consensus.BlockTimeTolerance, conf.EventBusBufferCapacity, conf.P2P.LibP2PConfig.Enabled = time.Second, 7, true
	require.Equal(t, time.Second, TimeTolerance(conf.Consensus))
	require.Equal(t, 7, EventBusCapacity(conf))
	require.True(t, Libp2pEnabled(conf.P2P))
	require.Equal(t, cfg.MempoolTypeApp, MempoolTypeApp)
}

func TestMetricsAreFound(t *testing.T) {
	registry, usual := prometheus.NewRegistry(), prometheus.DefaultRegisterer
	prometheus.DefaultRegisterer = registry
	defer func() { prometheus.DefaultRegisterer = usual }()
	RepeatCounter(mempool.PrometheusMetrics("test"))()
	QueueGauge(p2p.PrometheusMetrics("test"))("peer", 3)
	families, err := registry.Gather()
	require.NoError(t, err)
	var names []string
	for _, family := range families {
		names = append(names, family.GetName())
	}
	require.Equal(t, []string{"test_mempool_already_received_txs", "test_p2p_peer_send_queue_size"}, names)
}

func TestAWarningHasItsLevel(t *testing.T) {
	var text bytes.Buffer
	Warn(log.NewTMLogger(&text), "careful")
	require.Regexp(t, "^W.*careful", text.String())
}

func TestWhatAReleaseLacksIsLeftAlone(t *testing.T) {
	older := &struct{ Count int }{1}
	require.Equal(t, 5, field(older, "Missing", 5))
	require.Equal(t, "none", field(older, "Count", "none"))
	require.False(t, SetField(older, "Missing", 2))
	require.False(t, SetField(older, "Count", "two"))
	require.True(t, SetField(older, "Count", 2))
	require.Equal(t, 2, field(older, "Count", 5))

	type wrapped struct{ *p2p.Switch }
	var taken []any
	OfferSwitch(func(sw *p2p.Switch) { taken = append(taken, sw) }, wrapped{})
	OfferSwitch(func(sw p2p.Switcher) { taken = append(taken, sw) }, wrapped{})
	require.Equal(t, []any{wrapped{}}, taken)
}

func TestParamsEndWithWhatOlderReleasesAreGiven(t *testing.T) {
	encoded, err := ParamsJSON(types.DefaultConsensusParams())
	require.NoError(t, err)
	require.True(t, bytes.HasSuffix(encoded, []byte(`"abci":{"vote_extensions_enable_height":0},"authority":{"authority":""}}`)), "%s", encoded)
}
