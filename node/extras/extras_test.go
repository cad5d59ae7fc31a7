package extras

import (
	"context"
	"os"
	"testing"

	"github.com/cometbft/cometbft/abci/server"
	abci "github.com/cometbft/cometbft/abci/types"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/app"
	"github.com/linsbft/linsbft/node/internal/plugin"
	"github.com/linsbft/linsbft/node/portable"
)

func TestOnlyTheOptionAllowsTheirSettings(t *testing.T) {
	for key, set := range map[string]func(*cfg.Config){
		"mempool.type":       func(c *cfg.Config) { c.Mempool.Type = cfg.MempoolTypeApp },
		"p2p.libp2p.enabled": func(c *cfg.Config) { c.P2P.LibP2PConfig.Enabled = true },
	} {
		conf, err := portable.Init(t.TempDir(), portable.Compatible)
		require.NoError(t, err)
		conf.ProxyApp, conf.RPC.ListenAddress, conf.P2P.ListenAddress, conf.Consensus.TimeoutCommit = "noop", "", "tcp://127.0.0.1:0", 0
		set(conf)
		require.Len(t, portable.Unsupported(conf, portable.Compatible), 1)
		require.ErrorContains(t, portable.Run(t.Context(), conf), key)
		require.Empty(t, portable.Unsupported(conf, portable.Compatible, portable.WithExtras(All())))
		require.NoError(t, portable.Run(t.Context(), conf, portable.WithExtras(All()), portable.WithHaltHeight(2)))
	}
}

// keeper gives back the one transaction that it was given.
type keeper struct {
	abci.BaseApplication
	kept chan []byte
}

func (k keeper) InsertTx(_ context.Context, r *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	k.kept <- r.Tx
	return &abci.ResponseInsertTx{Code: 7}, nil
}

func (k keeper) ReapTxs(context.Context, *abci.RequestReapTxs) (*abci.ResponseReapTxs, error) {
	return &abci.ResponseReapTxs{Txs: [][]byte{<-k.kept}}, nil
}

func TestTheMempoolsCallsReachARemoteApplication(t *testing.T) {
	for _, transport := range []string{"socket", "grpc"} {
		t.Run(transport, func(t *testing.T) {
			dir, err := os.MkdirTemp("", "abci")
			require.NoError(t, err)
			t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
			target := app.Target{Address: "unix://" + dir + "/socket", Transport: transport}
			remote, err := server.NewServer(target.Address, transport, keeper{kept: make(chan []byte, 1)})
			require.NoError(t, err)
			require.NoError(t, remote.Start())
			t.Cleanup(func() { require.NoError(t, remote.Stop()) })
			conns, err := app.ConnectWith(t.Context(), target, plugin.Unpack(All()).Calls, proxy.NopMetrics(), log.NewNopLogger(), func(error) {})
			require.NoError(t, err)
			defer conns.Close()

			inserted, err := conns.Mempool.InsertTx(t.Context(), &abci.RequestInsertTx{Tx: []byte("tx")})
			require.NoError(t, err)
			require.EqualValues(t, 7, inserted.Code)
			reaped, err := conns.Mempool.ReapTxs(t.Context(), &abci.RequestReapTxs{})
			require.NoError(t, err)
			require.Equal(t, [][]byte{[]byte("tx")}, reaped.Txs)
		})
	}
}
