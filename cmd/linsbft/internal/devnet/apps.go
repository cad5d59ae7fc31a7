package devnet

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	cfg "github.com/cometbft/cometbft/config"

	"github.com/linsbft/linsbft/internal/home"
)

// application is what a devnet knows about a built-in ABCI application.
type application struct {
	// guide tells a newcomer what to do, and ends in indented commands to paste.
	guide func(options Options, homes []*cfg.Config) string
	// appState is nil for an application that needs none.
	appState func(genesis *home.Genesis) (json.RawMessage, error)
}

// applications are keyed by their proxy_app name.
var applications = map[string]application{
	"kvstore": {guide: kvstoreGuide},
	EVM:       {guide: evmGuide, appState: evmAppState},
}

// Apps returns the names of the applications that a devnet can run.
func Apps() []string {
	return slices.Sorted(maps.Keys(applications))
}

// AppState returns what makes a built-in application's app_state, or nil if it needs none.
func AppState(name string) (func(*home.Genesis) (json.RawMessage, error), error) {
	app, known := applications[name]
	if !known {
		return nil, fmt.Errorf("--app is %q, but must be %s", name, strings.Join(Apps(), " or "))
	}
	return app.appState, nil
}

func kvstoreGuide(_ Options, homes []*cfg.Config) string {
	return fmt.Sprintf(`Try:

  curl '%s/broadcast_tx_commit?tx="name=satoshi"'
  curl '%s/abci_query?data="name"'
  curl %[1]s/epoch
`, rpcURL(homes[0]), rpcURL(homes[len(homes)-1]))
}
