package chain

import (
	"context"

	upgradetypes "cosmossdk.io/x/upgrade/types"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	"github.com/cosmos/cosmos-sdk/types/module"
)

// Upgrade is the name of a plan. A binary without its handler halts at the
// plan's height, and one with it refuses to run before.
type Upgrade string

// The chain's upgrades, in their order.
const (
	ToLinSBFT  Upgrade = "linsbft"
	ToCometBFT Upgrade = "cometbft"
)

// Authority returns the key that schedules upgrades. It is no secret: it spares tests a vote.
func Authority() cryptotypes.PrivKey {
	return secp256k1.GenPrivKeyFromSecret([]byte("authority of the test chain"))
}

// keepState handles every upgrade, since a change of engine migrates nothing.
func keepState(_ context.Context, _ upgradetypes.Plan, versions module.VersionMap) (module.VersionMap, error) {
	return versions, nil
}
