// Package statesync restores the application from a peer's snapshot, and proves
// the state that goes with it through the light verifier.
package statesync

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	cmtlight "github.com/cometbft/cometbft/light"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
	"github.com/linsbft/linsbft/light"
)

const (
	minDiscovery = 5 * time.Second
	// noSnapshots is the text of an error that CometBFT does not export.
	noSnapshots = "no suitable snapshots found"
)

// Config is what [Run] works with.
type Config struct {
	Settings *cfg.StateSyncConfig
	Genesis  *home.Genesis
	// Reactor must be running on the network.
	Reactor *Reactor
	App     proxy.AppConnQuery
	Logger  log.Logger
}

// Run returns once the application holds a proven state. It looks for snapshots
// until ctx ends, and fails if the trusted block cannot be confirmed or a restore goes wrong.
func Run(ctx context.Context, config Config) (*Start, error) {
	settings := config.Settings
	servers, err := fetch.Servers(settings.RPCServers)
	if err != nil {
		return nil, err
	}
	config.Logger.Info("Starting state sync", "trust_height", settings.TrustHeight, "trust_hash", settings.TrustHash)
	verifier, err := light.New(ctx, light.Config{
		Genesis: config.Genesis, Servers: settings.RPCServers, TrustPeriod: settings.TrustPeriod,
		Trust: light.Trust{Height: settings.TrustHeight, Hash: settings.TrustHashBytes()},
	})
	if err != nil {
		return nil, fmt.Errorf("no server confirms trust_height and trust_hash: %w", err)
	}
	s := &session{Config: config, ctx: ctx, provider: &provider{genesis: config.Genesis, light: verifier, servers: servers}}
	info, err := config.App.Info(ctx, proxy.RequestInfo)
	if err != nil {
		return nil, fmt.Errorf("calling Info: %w", err)
	}
	if info.LastBlockHeight > 0 {
		return s.resume(info.LastBlockHeight, info.LastBlockAppHash)
	}
	// CometBFT's wait for a chunk cannot be cancelled, so a stopping node leaves it to time out.
	done := make(chan error, 1)
	go func() { done <- s.restore() }()
	select {
	case err := <-done:
		return s.start, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// session is CometBFT's StateProvider for one run.
type session struct {
	Config
	ctx      context.Context
	provider *provider
	// start belongs to the snapshot that is being restored.
	start *Start
}

// resume takes up an application that finished its restore just before the node stopped.
func (s *session) resume(height int64, appHash []byte) (*Start, error) {
	start, err := s.provider.startAt(s.ctx, height)
	if err == nil && !bytes.Equal(start.State.AppHash, appHash) {
		err = fmt.Errorf("its app hash is %X, and the chain's %X", appHash, start.State.AppHash)
	}
	if err != nil {
		return nil, fmt.Errorf("the application already holds height %d, which cannot be confirmed; "+
			"clear its data to restore a snapshot: %w", height, err)
	}
	s.Logger.Info("The application already holds a proven state", "height", height)
	return start, nil
}

func (s *session) restore() error {
	wait := max(s.Settings.DiscoveryTime, minDiscovery)
	var looked bool
	s.Reactor.discover = func() {
		looked = true
		s.Logger.Info("Looking for snapshots", "for", wait)
		s.Reactor.requestSnapshots()
		select {
		case <-time.After(wait):
		case <-s.ctx.Done():
		}
	}
	// Each round starts afresh, so a snapshot that was too new to prove gets another turn.
	for s.ctx.Err() == nil {
		s.Reactor.offers.reset()
		_, _, err := s.Reactor.Sync(s, 0)
		switch {
		case err == nil:
			return nil
		case s.ctx.Err() != nil:
		case err.Error() != noSnapshots:
			return fmt.Errorf("restoring a snapshot; clear the application's data before the next try: %w", err)
		case !looked:
			return errors.New("this program's release of CometBFT gives no time to look for snapshots")
		default:
			s.Logger.Error("No peer has offered a usable snapshot yet", "peers", len(s.Reactor.connected()))
		}
	}
	return s.ctx.Err()
}

// AppHash proves everything about a snapshot before the application is offered
// it. It ignores CometBFT's deadline, which a long run of hand-overs would miss.
func (s *session) AppHash(_ context.Context, height uint64) ([]byte, error) {
	if height > math.MaxInt64-2 {
		return nil, fmt.Errorf("there is no height %d", height)
	}
	var err error
	s.start, err = s.provider.startAt(s.ctx, int64(height))
	switch {
	case s.ctx.Err() != nil:
		return nil, cmtlight.ErrNoWitnesses // the one error that ends CometBFT's loop; v0.38 does not unwrap it
	case err != nil:
		return nil, fmt.Errorf("the snapshot of height %d: %w", height, err)
	}
	return s.start.State.AppHash, nil
}

// State follows a successful AppHash for the same height.
func (s *session) State(context.Context, uint64) (sm.State, error) { return s.start.State, nil }

// Commit follows a successful AppHash for the same height.
func (s *session) Commit(context.Context, uint64) (*types.Commit, error) { return s.start.Commit, nil }
