package statesync

import (
	"errors"
	"slices"
	"strings"
	"testing"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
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

type stoppingSwitch struct {
	p2p.Switcher
	stopped int
}

func (s *stoppingSwitch) StopPeerForError(p2p.Peer, any) { s.stopped++ }

func TestAnOversizedSnapshotOnlyCostsItsSender(t *testing.T) {
	conf, sw := cfg.DefaultStateSyncConfig(), &stoppingSwitch{}
	reactor := NewReactor(conf, nil, nil, statesync.NopMetrics())
	reactor.SetSwitch(sw)
	require.NoError(t, reactor.Start())
	reactor.Receive(p2p.Envelope{
		ChannelID: statesync.SnapshotChannel, Message: &ssproto.SnapshotsResponse{Height: 1, Hash: []byte{1}, Chunks: conf.MaxSnapshotChunks + 1},
	})
	require.Equal(t, 1, sw.stopped)
	require.NoError(t, reactor.Stop())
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
