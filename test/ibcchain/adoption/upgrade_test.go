//go:build e2e

package adoption

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	upgradetypes "cosmossdk.io/x/upgrade/types"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/ibcchain/chain"
	"github.com/linsbft/linsbft/test/ibcchain/relayer"
)

// upgradeNotice is how many blocks a plan has to get into the chain.
const upgradeNotice = 20

// upgrade schedules a plan, and replaces the binary once every node asks for
// that, as Cosmovisor would. It returns the plan's height.
func (n *network) upgrade(name chain.Upgrade, program string) int64 {
	n.t.Helper()
	for _, node := range n.nodes {
		node.process.MayExit()
	}
	plan := upgradetypes.Plan{Name: string(name), Height: n.gateway.height() + upgradeNotice}
	n.send(chain.Authority(), &upgradetypes.MsgSoftwareUpgrade{Authority: relayer.Address(chain.Authority()).String(), Plan: plan})
	for _, node := range n.nodes {
		node.waitUpgradeNeeded(plan)
	}
	n.stop()
	n.start(program)
	n.agreeAt(plan.Height + 2)

	applied, err := upgradetypes.NewQueryClient(n.remote.Queries).AppliedPlan(n.t.Context(), &upgradetypes.QueryAppliedPlanRequest{Name: plan.Name})
	require.NoError(n.t, err)
	require.Equal(n.t, plan.Height, applied.Height)
	return plan.Height
}

// waitUpgradeNeeded waits for the file that Cosmovisor watches.
func (n *node) waitUpgradeNeeded(plan upgradetypes.Plan) {
	n.t.Helper()
	n.eventually("the halt for "+plan.Name, func(context.Context) error {
		text, err := os.ReadFile(filepath.Join(n.config.DBDir(), upgradetypes.UpgradeInfoFilename))
		if err != nil {
			return err
		}
		var needed upgradetypes.Plan
		if err := json.Unmarshal(text, &needed); err != nil {
			return err
		}
		if needed.Name != plan.Name || needed.Height != plan.Height {
			return fmt.Errorf("it last halted for %s at height %d", needed.Name, needed.Height)
		}
		return nil
	})
}

func (n *network) stop() {
	n.t.Helper()
	for _, node := range n.nodes {
		if node.signer != nil {
			// It would not dial the next release.
			node.signer.process.Kill()
		}
		node.process.Signal(syscall.SIGTERM)
	}
	for _, node := range n.nodes {
		node.process.Wait()
	}
}
