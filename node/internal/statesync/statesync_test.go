package statesync

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/light"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/mock"
	ssproto "github.com/cometbft/cometbft/proto/tendermint/statesync"
	"github.com/cometbft/cometbft/statesync"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
)

func TestAgreed(t *testing.T) {
	// Each letter is a server's answer, and a dash a server that is down.
	for answers, want := range map[string]string{"aa": "a", "ab": "", "a-": "", "baa": "a", "-aa": "a", "ab-": "", "aabb": ""} {
		servers, err := fetch.Servers(slices.Repeat([]string{"localhost:1"}, len(answers)))
		require.NoError(t, err)
		got, err := agreed(servers, "a letter", func(s *fetch.Server) (string, error) {
			if answer := answers[slices.Index(servers, s):][:1]; answer != "-" {
				return answer, nil
			}
			return "", errors.New("down")
		}, strings.EqualFold)
		require.Equal(t, want, got, answers)
		require.Equal(t, want == "", err != nil, answers)
	}
}

// closingTransport counts the peers that a switch drops.
type closingTransport struct {
	p2p.Transport
	closed int
}

func (c *closingTransport) Cleanup(p2p.Peer) { c.closed++ }

func startReactor(t *testing.T) (*Reactor, *closingTransport) {
	reactor, transport := NewReactor(cfg.DefaultStateSyncConfig(), nil, nil, statesync.NopMetrics()), &closingTransport{}
	reactor.SetSwitch(p2p.NewSwitch(cfg.DefaultP2PConfig(), transport))
	require.NoError(t, reactor.Start())
	t.Cleanup(func() { require.NoError(t, reactor.Stop()) })
	return reactor, transport
}

func offerOf(from p2p.Peer, chunks uint32) p2p.Envelope {
	return p2p.Envelope{Src: from, ChannelID: statesync.SnapshotChannel, Message: &ssproto.SnapshotsResponse{Height: 1, Hash: []byte{1}, Chunks: chunks}}
}

func TestAnOversizedSnapshotOnlyCostsItsSender(t *testing.T) {
	reactor, transport := startReactor(t)
	reactor.Receive(offerOf(mock.NewPeer(nil), reactor.maxChunks+1))
	require.Equal(t, 1, transport.closed)
}

// offering answers each request for snapshots at once.
type offering struct {
	p2p.Peer
	to *Reactor
}

func (o offering) Send(p2p.Envelope) bool {
	o.to.Receive(offerOf(o, 1))
	return true
}

// givingUp ends a sync at the first snapshot.
type givingUp struct{ statesync.StateProvider }

func (givingUp) AppHash(context.Context, uint64) ([]byte, error) { return nil, light.ErrNoWitnesses }

func TestOffersCountThatComeDuringOurWait(t *testing.T) {
	reactor, _ := startReactor(t)
	reactor.discover = reactor.requestSnapshots
	peer := offering{mock.NewPeer(nil), reactor}
	reactor.AddPeer(peer)
	_, _, err := reactor.Sync(givingUp{}, 0)
	require.ErrorIs(t, err, light.ErrNoWitnesses)

	reactor.RemovePeer(peer, nil)
	_, _, err = reactor.Sync(givingUp{}, 0)
	require.EqualError(t, err, noSnapshots)
}

func TestLargeOffersShareOneBound(t *testing.T) {
	var o offers
	large := func(height uint64) *ssproto.SnapshotsResponse {
		return &ssproto.SnapshotsResponse{Height: height, Metadata: make([]byte, 4e6)}
	}
	for height := range uint64(8) {
		require.True(t, o.admit(large(height)))
	}
	require.False(t, o.admit(large(8)))
	require.True(t, o.admit(large(3)), "another peer may offer a known snapshot")
	require.True(t, o.admit(&ssproto.SnapshotsResponse{Height: 8, Metadata: make([]byte, smallOfferBytes/2)}))
	o.reset()
	require.True(t, o.admit(large(8)))
}
