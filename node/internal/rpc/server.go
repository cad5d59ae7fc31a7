// Package rpc serves CometBFT's JSON-RPC and WebSocket routes, and LinSBFT's own.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub"
	"github.com/cometbft/cometbft/rpc/core"
	coregrpc "github.com/cometbft/cometbft/rpc/grpc"
	"github.com/cometbft/cometbft/rpc/jsonrpc/server"
	"github.com/rs/cors"

	"github.com/linsbft/linsbft/internal/driver"
	"github.com/linsbft/linsbft/internal/socket"
	"github.com/linsbft/linsbft/node/internal/engine"
)

// Server answers RPC calls on the configured addresses.
type Server struct {
	env         *core.Environment
	engine      *engine.Engine
	driver      *driver.Driver
	subscribers *subscribers
	local       *localClient
	listeners   []net.Listener
}

// Start listens. env lacks only ConsensusState and MempoolReactor.
func Start(env *core.Environment, e *engine.Engine, d *driver.Driver, events TxEvents) (*Server, error) {
	s := &Server{env: env, engine: e, driver: d, subscribers: newSubscribers(env, events)}
	closeWhileCatchingUp(env)
	s.local = newLocalClient(env, s.subscribers)
	env.ConsensusState = roundState{s}
	if err := env.InitGenesisChunks(); err != nil {
		return nil, err
	}
	conf := &env.Config
	for address := range strings.SplitSeq(conf.ListenAddress, ",") {
		if address = strings.TrimSpace(address); address == "" {
			continue
		}
		listener, err := s.listen(address, conf.MaxOpenConnections)
		if err != nil {
			return nil, err
		}
		go s.serve(listener, conf)
	}
	if conf.GRPCListenAddress != "" {
		listener, err := s.listen(conf.GRPCListenAddress, conf.GRPCMaxOpenConnections)
		if err != nil {
			return nil, err
		}
		release := events.WantTxs() // its broadcast waits for the transaction's event
		go func() {
			defer release()
			s.ended(coregrpc.StartGRPCServer(env, listener)) //nolint:staticcheck // grpc_laddr still works in CometBFT
		}()
	}
	return s, nil
}

func (s *Server) listen(address string, limit int) (net.Listener, error) {
	socket.RemoveStale(address)
	listener, err := server.Listen(address, limit)
	if err != nil {
		s.Stop()
		return nil, fmt.Errorf("RPC: %w", err)
	}
	s.listeners = append(s.listeners, listener)
	return listener, nil
}

func (s *Server) serve(listener net.Listener, conf *cfg.RPCConfig) {
	limits := server.DefaultConfig()
	limits.MaxRequestBatchSize, limits.MaxOpenConnections = conf.MaxRequestBatchSize, conf.MaxOpenConnections
	limits.MaxBodyBytes, limits.MaxHeaderBytes = conf.MaxBodyBytes, conf.MaxHeaderBytes
	limits.WriteTimeout = max(limits.WriteTimeout, conf.TimeoutBroadcastTxCommit+time.Second)
	logger := log.NewFilter(s.env.Logger, log.AllowError())
	handler := s.handler(conf, logger)
	if conf.IsTLSEnabled() {
		s.ended(server.ServeTLS(listener, handler, conf.CertFile(), conf.KeyFile(), logger, limits))
	} else {
		s.ended(server.Serve(listener, handler, logger, limits))
	}
}

func (s *Server) handler(conf *cfg.RPCConfig, logger log.Logger) http.Handler {
	routes := s.env.GetRoutes()
	if conf.Unsafe {
		s.env.AddUnsafeRoutes(routes)
	}
	routes["subscribe"] = server.NewWSRPCFunc(s.subscribers.subscribe, "query")
	routes["broadcast_tx_commit"] = server.NewRPCFunc(s.subscribers.broadcastTxCommit, "tx")
	routes["status"] = server.NewRPCFunc(s.status, "")
	routes["epoch"] = server.NewRPCFunc(s.epoch, "number")
	routes["finality_proof"] = server.NewRPCFunc(s.finalityProof, "height")
	sockets := server.NewWebsocketManager(routes,
		server.OnDisconnect(s.unsubscribe),
		server.ReadLimit(conf.MaxBodyBytes),
		server.WriteChanCapacity(conf.WebSocketWriteBufferSize),
	)
	sockets.SetLogger(logger)
	mux := http.NewServeMux()
	mux.HandleFunc("/websocket", sockets.WebsocketHandler)
	server.RegisterRPCFuncs(mux, routes, logger)
	handler := submitter{s.env.BroadcastTxAsync, s.env.BroadcastTxSync, optionalParams(mux)}
	if !conf.IsCorsEnabled() {
		return handler
	}
	return cors.New(cors.Options{
		AllowedOrigins: conf.CORSAllowedOrigins, AllowedMethods: conf.CORSAllowedMethods, AllowedHeaders: conf.CORSAllowedHeaders,
	}).Handler(handler)
}

func (s *Server) unsubscribe(client string) {
	if err := s.env.EventBus.UnsubscribeAll(context.Background(), client); err != nil && !errors.Is(err, pubsub.ErrSubscriptionNotFound) {
		s.env.Logger.Error("Failed to end a client's subscriptions", "client", client, "err", err)
	}
}

func (s *Server) ended(err error) {
	if err != nil && !errors.Is(err, net.ErrClosed) {
		s.env.Logger.Error("An RPC server stopped", "err", err)
	}
}

// Stop closes the listeners, and ends the local client's subscriptions.
func (s *Server) Stop() {
	_ = s.local.Stop() // its user may have stopped it
	for _, listener := range s.listeners {
		s.ended(listener.Close())
	}
}
