// Package version names this build of LinSBFT.
package version

import (
	"runtime/debug"
	"strings"
)

// Version is the release that this binary was built from. A build stamps it with
//
//	-ldflags "-X github.com/linsbft/linsbft/internal/version.Version=v1.2.3"
//
// Without a stamp it is the module version that `go install` recorded, or "dev".
var Version = "dev"

func init() {
	if Version != "dev" {
		return
	}
	info, ok := debug.ReadBuildInfo()
	if ok && info.Main.Path == "github.com/linsbft/linsbft" && strings.HasPrefix(info.Main.Version, "v") {
		Version = info.Main.Version
	}
}

// NodeInfo returns the version that a node reports to peers and on /status.
// It is a semantic version that starts with "0.38." because CosmJS picks its
// decoder by that prefix. Our own version follows as build metadata.
func NodeInfo() string {
	return nodeInfo(Version)
}

func nodeInfo(release string) string {
	identifiers := strings.FieldsFunc(release, func(r rune) bool {
		allowed := r == '-' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
		return !allowed
	})
	return strings.Join(append([]string{"0.38.0+linsbft"}, identifiers...), ".")
}
