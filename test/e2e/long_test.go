//go:build e2e

package e2e

import (
	"flag"
	"testing"
)

var long = flag.Bool("long", false, "also run what takes minutes, as make soak does")

func onlyIfLong(t *testing.T) {
	if !*long {
		t.Skip("make soak runs this")
	}
}
