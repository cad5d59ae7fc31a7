package portable

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/linsbft/linsbft/node/internal/metrics"
)

// metricsTaken guards the process's one registry.
var metricsTaken atomic.Bool

func (n *node) startInstruments() error {
	n.metrics = metrics.Off()
	if conf := n.conf.Instrumentation; conf.IsPrometheusEnabled() {
		if metricsTaken.Swap(true) {
			return errors.New("instrumentation.prometheus can be on for only one run in a process")
		}
		n.metrics = metrics.Register(conf.Namespace, n.genesis.Doc.ChainID)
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
