package devnet

import (
	"fmt"
	"maps"
	"slices"

	cfg "github.com/cometbft/cometbft/config"
)

// application is what a devnet knows about a built-in ABCI application.
type application struct {
	// examples returns indented commands for a newcomer to paste.
	examples func(homes []*cfg.Config) string
}

// applications are keyed by their proxy_app name.
var applications = map[string]application{
	"kvstore": {examples: kvstoreExamples},
}

// Apps returns the names of the applications that a devnet can run.
func Apps() []string {
	return slices.Sorted(maps.Keys(applications))
}

func kvstoreExamples(homes []*cfg.Config) string {
	return fmt.Sprintf(`  curl '%s/broadcast_tx_commit?tx="name=satoshi"'
  curl '%s/abci_query?data="name"'
  curl %[1]s/epoch
`, rpcURL(homes[0]), rpcURL(homes[len(homes)-1]))
}
