//go:build e2e

// Package e2e tests networks of real processes.
package e2e

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	e2eapp "github.com/cometbft/cometbft/test/e2e/app"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/test/testnet"
)

var pipelined = home.Params{Mode: home.Pipelined}

func inBothModes(t *testing.T, test func(t *testing.T, mode home.Mode)) {
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		t.Run(string(mode), func(t *testing.T) { test(t, mode) })
	}
}

func overBothTransports(t *testing.T, test func(t *testing.T, transport string)) {
	for _, transport := range []string{"socket", "grpc"} {
		t.Run(transport, func(t *testing.T) { test(t, transport) })
	}
}

func recordedAppDir(node *testnet.Node) string { return filepath.Join(node.Home, "app") }

// recordedApp is CometBFT's e2e application. edit sets its configuration at each start.
func recordedApp(t *testing.T, transport string, edit func(*e2eapp.Config), flags ...string) testnet.App {
	return testnet.App{Transport: transport, Command: func(node *testnet.Node) []string {
		conf := e2eapp.Config{Dir: recordedAppDir(node), KeyType: "ed25519", PersistInterval: 1, VoteExtensionsUpdateHeight: -1}
		if edit != nil {
			edit(&conf)
		}
		encoded, err := json.Marshal(conf)
		require.NoError(t, err)
		return append([]string{
			testnet.Build(t, "github.com/linsbft/linsbft/test/apps/e2eapp"), "-address", node.AppAddress(),
			"-transport", transport, "-dir", conf.Dir, "-config", string(encoded),
		}, flags...)
	}}
}

func keyText(key crypto.PubKey) string { return base64.StdEncoding.EncodeToString(key.Bytes()) }

// setPower changes a validator through the kvstore.
func setPower(through *testnet.Node, key crypto.PubKey, power int64) {
	through.Commit(fmt.Sprintf("val=%s!%s!%d", key.Type(), keyText(key), power))
}

func checkValue(ctx context.Context, node *testnet.Node, key, want string) error {
	res, err := node.RPC().ABCIQuery(ctx, "", []byte(key))
	if err == nil && string(res.Response.Value) != want {
		return fmt.Errorf("it is %q", res.Response.Value)
	}
	return err
}

func waitValue(node *testnet.Node, key, want string) {
	node.Eventually("the value of "+key, func(ctx context.Context) error { return checkValue(ctx, node, key, want) })
}

// openDB opens a database of a stopped node.
func openDB(t *testing.T, node *testnet.Node, name string) dbm.DB {
	t.Helper()
	db, err := cfg.DefaultDBProvider(&cfg.DBContext{ID: name, Config: node.Config()})
	require.NoError(t, err)
	return db
}

// proveVoting shows that a node votes: with f others dead, there is no quorum without it.
func proveVoting(network *testnet.Network, others ...*testnet.Node) {
	for _, node := range others {
		node.Kill()
	}
	network.WaitBlocks(5)
	for _, node := range others {
		node.Start()
	}
}

func seated(epoch testnet.Epoch, node *testnet.Node) bool {
	for _, member := range epoch.Committee {
		if member.PubKey.Equals(node.PubKey()) {
			return true
		}
	}
	return false
}

func unless(condition bool, problem string) error {
	if condition {
		return nil
	}
	return errors.New(problem)
}
