// Package metrics reports a node to Prometheus: under CometBFT's names where the
// meaning is the same, and under the subsystem linsbft for the rest.
package metrics

import (
	"github.com/cometbft/cometbft/blocksync"
	cmtconsensus "github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/statesync"
	"github.com/prometheus/client_golang/prometheus"
)

// Metrics holds a node's metrics.
type Metrics struct {
	P2P       *p2p.Metrics
	Mempool   *mempool.Metrics
	State     *sm.Metrics
	Proxy     *proxy.Metrics
	StateSync *statesync.Metrics
	// Engine is nil if metrics are off.
	Engine *Engine

	consensus *cmtconsensus.Metrics
}

// Off returns metrics that go nowhere.
func Off() *Metrics {
	return &Metrics{
		P2P: p2p.NopMetrics(), Mempool: mempool.NopMetrics(), State: sm.NopMetrics(),
		Proxy: proxy.NopMetrics(), StateSync: statesync.NopMetrics(),
	}
}

// Register adds the metrics to the default registry, which is the only one that
// CometBFT's libraries can use. It panics if they are there already.
func Register(namespace, chainID string) *Metrics {
	labels := []string{"chain_id", chainID}
	m := &Metrics{
		P2P: p2p.PrometheusMetrics(namespace, labels...), Mempool: mempool.PrometheusMetrics(namespace, labels...),
		State: sm.PrometheusMetrics(namespace, labels...), Proxy: proxy.PrometheusMetrics(namespace, labels...),
		StateSync: statesync.PrometheusMetrics(namespace, labels...), consensus: cmtconsensus.PrometheusMetrics(namespace, labels...),
	}
	registry := prometheus.WrapRegistererWith(prometheus.Labels{"chain_id": chainID},
		prometheus.WrapRegistererWithPrefix(namespace+"_linsbft_", prometheus.DefaultRegisterer))
	m.Engine = newEngine(registry, m.consensus, blocksync.PrometheusMetrics(namespace, labels...))
	// Alerts on these must see a zero before the first peer or transaction.
	m.P2P.Peers.Set(0)
	m.Mempool.Size.Set(0)
	return m
}
