//go:build e2e

package adoption

import (
	"context"
	"path/filepath"
	"testing"

	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/linsbft/linsbft/test/ibcchain/chain"
	"github.com/linsbft/linsbft/test/testnet"
)

// A node that is behind at the upgrade has no release to catch up with: the old one finds
// no peer on CometBFT, and the new one refuses the blocks before the plan's height.
func TestALatecomerSyncsAcrossTheUpgrade(t *testing.T) {
	programs, engine := buildPrograms(t), testnet.LinSBFT.Binary(t)
	network := newNetwork(t, programs.stock, "ours-1", alpha, 1)
	network.start(programs.stock)
	plan := upgradetypes.Plan{Name: string(chain.ToLinSBFT), Height: network.upgrade(chain.ToLinSBFT, programs.adopted)}

	late := network.addNode(programs.stock)
	network.connect(late)
	late.start(programs.adopted)
	late.process.MayExit()
	late.process.WaitLog("BINARY UPDATED BEFORE TRIGGER")
	late.process.Wait()

	// So the old release serves its application to a LinSBFT of its own process, up to that height.
	home, address := late.config.RootDir, "tcp://"+late.address(appPort)
	app := testnet.StartProcess(t, filepath.Join(home, "app.log"),
		programs.stock, "start", "--home", home, "--with-comet=false", "--address", address, "--grpc.enable=false")
	testnet.Eventually(t, "the old application", func(ctx context.Context) error { return late.probe(ctx, appPort) })
	late.process = testnet.StartProcess(t, filepath.Join(home, "engine.log"), engine, "start", "--home", home, "--proxy_app", address)
	late.process.MayExit()
	late.waitUpgradeNeeded(plan)
	late.process.Wait()
	app.Stop()

	late.start(programs.adopted)
	network.agreeAt(network.gateway.height())
}
