package node

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	cmtmempool "github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/statesync"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// metrics holds those of the CometBFT libraries that the node uses.
type metrics struct {
	p2p       *p2p.Metrics
	mempool   *cmtmempool.Metrics
	state     *sm.Metrics
	proxy     *proxy.Metrics
	stateSync *statesync.Metrics
}

func (n *node) startInstruments() error {
	n.metrics = metrics{p2p.NopMetrics(), cmtmempool.NopMetrics(), sm.NopMetrics(), proxy.NopMetrics(), statesync.NopMetrics()}
	if conf := n.conf.Instrumentation; conf.IsPrometheusEnabled() {
		space, labels := conf.Namespace, []string{"chain_id", n.genesis.Doc.ChainID}
		n.metrics = metrics{
			p2p.PrometheusMetrics(space, labels...), cmtmempool.PrometheusMetrics(space, labels...), sm.PrometheusMetrics(space, labels...),
			proxy.PrometheusMetrics(space, labels...), statesync.PrometheusMetrics(space, labels...),
		}
		handler := promhttp.HandlerFor(prometheus.DefaultGatherer, promhttp.HandlerOpts{MaxRequestsInFlight: conf.MaxOpenConnections})
		if err := n.serveHTTP("prometheus_listen_addr", conf.PrometheusListenAddr, handler); err != nil {
			return err
		}
	}
	if !n.conf.RPC.IsPprofEnabled() {
		return nil
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return n.serveHTTP("pprof_laddr", n.conf.RPC.PprofListenAddress, mux)
}

func (n *node) serveHTTP(setting, address string, handler http.Handler) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("%s: %w", setting, err)
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.logger.Error("A server stopped", "setting", setting, "err", err)
		}
	}()
	n.onClose(server.Close)
	return nil
}
