package devnet

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	cfg "github.com/cometbft/cometbft/config"

	"github.com/linsbft/linsbft/cmd/linsbft/internal/layout"
)

// application is what a devnet knows about a built-in ABCI application.
type application struct {
	// guide tells a newcomer what to do, and ends in indented commands to paste.
	guide   func(options Options, homes []*cfg.Config) string
	genesis layout.App
}

// applications are keyed by their proxy_app name.
var applications = map[string]application{
	"kvstore": {guide: kvstoreGuide},
	EVM:       {guide: evmGuide, genesis: layout.App{Power: evmStakeEther, State: evmAppState}},
}

// Apps returns the names of the applications that a devnet can run.
func Apps() []string {
	return slices.Sorted(maps.Keys(applications))
}

// App returns what a built-in application needs in the genesis file.
func App(name string) (layout.App, error) {
	app, known := applications[name]
	if !known {
		return layout.App{}, fmt.Errorf("--app is %q, but must be %s", name, strings.Join(Apps(), " or "))
	}
	return app.genesis, nil
}

func kvstoreGuide(_ Options, homes []*cfg.Config) string {
	return fmt.Sprintf(`Try:

  curl '%s/broadcast_tx_commit?tx="name=satoshi"'
  curl '%s/abci_query?data="name"'
  curl %[1]s/epoch
`, rpcURL(homes[0]), rpcURL(homes[len(homes)-1]))
}
