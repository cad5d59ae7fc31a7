//go:build e2e

package e2e

import "flag"

var long = flag.Bool("long", false, "also run what takes minutes, as make soak does")
