package devnet

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/linsbft/linsbft/internal/home"
)

// AppState returns what makes a built-in application's app_state, or nil if it needs none.
func AppState(name string) (func(*home.Genesis) (json.RawMessage, error), error) {
	app, known := applications[name]
	if !known {
		return nil, fmt.Errorf("--app is %q, but must be %s", name, strings.Join(Apps(), " or "))
	}
	return app.appState, nil
}
