// Package ethrpc serves go-ethereum's JSON-RPC services over HTTP and
// WebSocket, and replaces the few methods that must behave differently here.
package ethrpc

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ethereum/go-ethereum/eth/filters"
	"github.com/ethereum/go-ethereum/eth/tracers"
	_ "github.com/ethereum/go-ethereum/eth/tracers/native" // callTracer, prestateTracer and others
	"github.com/ethereum/go-ethereum/node"
	"github.com/ethereum/go-ethereum/rpc"
	"golang.org/x/net/netutil"

	"github.com/linsbft/linsbft/evmapp/internal/chain"
	"github.com/linsbft/linsbft/evmapp/internal/pool"
	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

const (
	maxConnections     = 1024
	maxRequestBytes    = 5 << 20
	maxBatchRequests   = 1000
	maxBatchReplyBytes = 25 << 20
	maxFilterAddresses = 1000
)

// Config says where to listen and whom to serve.
type Config struct {
	Address string
	Origins []string // of web pages
	Hosts   []string // names in the Host header
	Tracing bool
}

// Server listens from the start, so that a taken port is reported at once, but
// answers 503 until it has a chain.
type Server struct {
	config   Config
	listener net.Listener
	http     *http.Server
	attached atomic.Pointer[handlers]
}

type handlers struct {
	rpc             *rpc.Server
	http, websocket http.Handler
}

// Listen starts a server.
func Listen(config Config) (*Server, error) {
	listener, err := net.Listen("tcp", config.Address)
	if err != nil {
		return nil, fmt.Errorf("listening for Ethereum JSON-RPC: %w", err)
	}
	s := &Server{config: config, listener: listener}
	s.http = &http.Server{
		Handler:           s,
		ReadHeaderTimeout: rpc.DefaultHTTPTimeouts.ReadHeaderTimeout,
		ReadTimeout:       rpc.DefaultHTTPTimeouts.ReadTimeout,
		WriteTimeout:      rpc.DefaultHTTPTimeouts.WriteTimeout,
		IdleTimeout:       rpc.DefaultHTTPTimeouts.IdleTimeout,
	}
	go func() { _ = s.http.Serve(netutil.LimitListener(listener, maxConnections)) }()
	return s, nil
}

// Address returns the host and port in use.
func (s *Server) Address() string { return s.listener.Addr().String() }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch h := s.attached.Load(); {
	case h == nil:
		http.Error(w, "no chain yet: waiting for the consensus engine's genesis or for state sync", http.StatusServiceUnavailable)
	case strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		h.websocket.ServeHTTP(w, r)
	default:
		h.http.ServeHTTP(w, r)
	}
}

// Attach starts serving a chain.
func (s *Server) Attach(c *chain.Chain, txs *pool.Pool, decoder *txcodec.Decoder) error {
	apis, err := services(c, txs, decoder, s.config.Tracing)
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	server.SetBatchLimits(maxBatchRequests, maxBatchReplyBytes)
	server.SetHTTPBodyLimit(maxRequestBytes)
	server.SetWebsocketReadLimit(maxRequestBytes)
	for _, api := range apis {
		if err := server.RegisterName(api.Namespace, api.Service); err != nil {
			return err
		}
	}
	s.attached.Store(&handlers{
		rpc:       server,
		http:      node.NewHTTPHandlerStack(server, s.config.Origins, s.config.Hosts, nil, false),
		websocket: server.WebsocketHandler(s.config.Origins),
	})
	return nil
}

// Close stops listening, and ends all subscriptions.
func (s *Server) Close() error {
	if h := s.attached.Swap(nil); h != nil {
		h.rpc.Stop()
	}
	return s.http.Close()
}

// services lists the services in the order of registration, where a later
// method replaces an earlier one of the same name.
func services(c *chain.Chain, txs *pool.Pool, decoder *txcodec.Decoder, tracing bool) ([]rpc.API, error) {
	// The rest (admin, miner, and debug with its setHead) could wreck the node.
	apis := slices.DeleteFunc(c.APIs(), func(api rpc.API) bool {
		return !slices.Contains([]string{"eth", "net", "txpool"}, api.Namespace)
	})
	sender := &sendAPI{chain: c, pool: txs, decoder: decoder}
	for _, api := range apis {
		if receipts, ok := api.Service.(receiptSource); ok {
			sender.receipts = receipts
		}
	}
	if sender.receipts == nil {
		return nil, errors.New("go-ethereum offers no eth_getTransactionReceipt")
	}
	events := filters.NewFilterSystem(bufferedEvents{meteredLogs{c.APIBackend}}, filters.Config{LogQueryLimit: maxFilterAddresses})
	apis = append(apis,
		rpc.API{Namespace: "eth", Service: filterAPI{filters.NewFilterAPI(events)}},
		rpc.API{Namespace: "eth", Service: sender},
		rpc.API{Namespace: "eth", Service: feeAPI{c}},
		rpc.API{Namespace: "web3", Service: web3API{}},
	)
	if tracing {
		apis = append(apis, tracers.APIs(c.APIBackend)...)
		apis = append(apis, rpc.API{Namespace: "debug", Service: noFilesAPI{}})
	}
	return apis, nil
}
