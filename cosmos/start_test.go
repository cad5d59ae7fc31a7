package cosmos

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/portable"
)

func TestStartKeepsWhatTheChainAdded(t *testing.T) {
	c := newChain(t, portable.Compatible)
	var opened int
	var color, version string
	root := c.adopted(server.StartCmdOptions{
		AddFlags: func(cmd *cobra.Command) { cmd.Flags().String("color", "", "") },
		DBOpener: func(string, dbm.BackendType) (dbm.DB, error) {
			opened++
			return dbm.NewMemDB(), nil
		},
		PostSetup: func(svrCtx *server.Context, clientCtx client.Context, ctx context.Context, _ *errgroup.Group) error {
			status, err := clientCtx.Client.Status(ctx)
			if err == nil {
				color, version = svrCtx.Viper.GetString("color"), status.NodeInfo.Version
			}
			return err
		},
	})
	profile := filepath.Join(t.TempDir(), "cpu")
	require.NoError(t, c.start(root, "--color", "red", "--cpu-profile", profile, "--halt-height", "4"))
	require.Equal(t, 1, opened)
	require.Equal(t, "red", color)
	require.Contains(t, version, "linsbft")
	require.True(t, c.app.closed.Load())
	written, err := os.ReadFile(profile)
	require.NoError(t, err)
	require.NotEmpty(t, written)
}

func TestServicesReachTheEngineWithoutASocket(t *testing.T) {
	for _, addresses := range []string{"", anyPort + "," + anyPort} {
		c := newChain(t, portable.Compatible)
		genesis, err := home.LoadGenesis(c.conf.GenesisFile())
		require.NoError(t, err)
		require.NoError(t, c.start(c.adopted(server.StartCmdOptions{}),
			"--rpc.laddr", addresses, "--api.enable", "--api.address", anyPort, "--halt-height", "3"))
		require.Equal(t, slices.Repeat([]string{genesis.Doc.ChainID}, 4), c.app.networks)
	}
}

func TestTheEarliestHaltHeightHolds(t *testing.T) {
	for name, test := range map[string]struct {
		flags []string
		last  int64
	}{
		"the chain's option": {nil, 2},
		"the SDK's":          {[]string{"--halt-height", "4"}, 3},
		"ours":               {[]string{"--linsbft.halt-height", "4"}, 4},
		"the SDK's first":    {[]string{"--halt-height", "4", "--linsbft.halt-height", "4"}, 3},
		"ours first":         {[]string{"--halt-height", "9", "--linsbft.halt-height", "4"}, 4},
	} {
		t.Run(name, func(t *testing.T) {
			c := newChain(t, portable.Compatible)
			require.NoError(t, c.start(c.adopted(server.StartCmdOptions{}, portable.WithHaltHeight(2)), test.flags...))
			require.Equal(t, test.last, c.app.height.Load())
			key, err := home.LoadValidator(c.conf)
			require.NoError(t, err)
			require.Equal(t, test.last, key.LastSignState.Height, "CometBFT must be free to sign the next height")
		})
	}
}

func TestTheHaltTimeIsNoFailure(t *testing.T) {
	c := newChain(t, portable.Compatible)
	haltTime := time.Now().Unix() + 2
	c.app.refuse = func(block *abci.RequestFinalizeBlock) error {
		if block.Time.Unix() >= haltTime {
			return errors.New("halt per configuration")
		}
		return nil
	}
	require.NoError(t, c.start(c.adopted(server.StartCmdOptions{}), "--halt-time", strconv.FormatInt(haltTime, 10)))
	require.GreaterOrEqual(t, time.Now().Unix(), haltTime)
}

// Cosmovisor asks the node for its height, and looks for an upgrade when the process fails.
func TestAnUpgradeFailsTheOldProgramAndTheNewGoesOn(t *testing.T) {
	const needed = `UPGRADE "v2" NEEDED at height: 3`
	c := newChain(t, portable.Compatible)
	refused := make(chan struct{})
	c.app.refuse = func(block *abci.RequestFinalizeBlock) error {
		if block.Height < 3 {
			return nil
		}
		close(refused)
		return errors.New(needed)
	}
	var reported int64
	askHeight := func(_ *server.Context, clientCtx client.Context, ctx context.Context, _ *errgroup.Group) error {
		select {
		case <-refused:
		case <-ctx.Done():
			return ctx.Err()
		}
		status, err := clientCtx.Client.Status(ctx)
		if err == nil {
			reported = status.SyncInfo.LatestBlockHeight
		}
		return err
	}
	require.ErrorContains(t, c.start(c.adopted(server.StartCmdOptions{PostSetup: askHeight})), needed)
	require.EqualValues(t, 3, reported)
	require.EqualValues(t, 2, c.app.height.Load())

	c.app.refuse = nil
	require.NoError(t, c.start(c.adopted(server.StartCmdOptions{}), "--linsbft.halt-height", "5"))
	require.EqualValues(t, 5, c.app.height.Load())
}

func TestAFailureAtStartStopsEverything(t *testing.T) {
	failing := func(*server.Context, client.Context, context.Context, *errgroup.Group) error {
		return errors.New("the hook failed")
	}
	for want, flags := range map[string][]string{
		"the hook failed":      nil,
		"must not be negative": {"--uplink-rate", "-1"},
		"linsbft.certificates": {"--linsbft.certificates", "neither", "--api.enable", "--api.address", anyPort},
		"missing port":         {"--grpc.enable", "--grpc.address", "127.0.0.1"},
	} {
		t.Run(want, func(t *testing.T) {
			c := newChain(t, portable.Compatible)
			require.ErrorContains(t, c.start(c.adopted(server.StartCmdOptions{PostSetup: failing}), flags...), want)
			require.NoError(t, resetState(c.conf), "the home is still locked")
		})
	}
}

func TestWithoutTheEngineStartIsTheChainsOwn(t *testing.T) {
	own := errors.New("the chain's own handler")
	for _, flag := range []string{"--with-comet=false", "--grpc-only"} {
		c := newChain(t, portable.Compatible)
		root := c.stock(server.StartCmdOptions{
			StartCommandHandler: func(*server.Context, client.Context, servertypes.AppCreator, bool, server.StartCmdOptions) error {
				return own
			},
		})
		require.NoError(t, Adopt(root, c.creator()))
		require.ErrorIs(t, c.start(root, flag), own)
	}
}

func TestTheHandlerAlone(t *testing.T) {
	c := newChain(t, portable.Compatible)
	standalone := errors.New("about to listen for ABCI")
	sdk := server.StartCmdOptions{
		StartCommandHandler: StartHandler(), AddFlags: AddStartFlags, DBOpener: inMemory,
		PostSetupStandalone: func(*server.Context, client.Context, context.Context, *errgroup.Group) error { return standalone },
	}
	require.ErrorIs(t, c.start(c.stock(sdk), "--with-comet=false"), standalone)
	require.NoDirExists(t, home.DataDir(c.conf))
	require.NoError(t, c.start(c.stock(sdk), "--linsbft.halt-height", "2"))
	require.EqualValues(t, 2, c.app.height.Load())
}

func TestAdoptNamesAMistake(t *testing.T) {
	c := newChain(t, portable.Compatible)
	require.ErrorContains(t, Adopt(&cobra.Command{Use: "appd"}, c.creator()), "after server.AddCommands")
	require.ErrorContains(t, Adopt(c.stock(server.StartCmdOptions{}), nil), "must not be nil")
	require.ErrorContains(t, Adopt(c.adopted(server.StartCmdOptions{}), c.creator()), "only once")
}
