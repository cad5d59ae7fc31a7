package main

import (
	"context"
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/result"
)

const (
	linsbftPackage = "github.com/linsbft/linsbft/cmd/linsbft"
	evmappPackage  = "github.com/linsbft/linsbft/cmd/evmapp"
	sdkPackage     = "github.com/linsbft/linsbft/test/sdkchain"
	// sdkModule is apart from the main one.
	sdkModule       = "test/sdkchain"
	cometbftPackage = "github.com/cometbft/cometbft/cmd/cometbft"
)

type binary struct {
	path string
	// build tells one binary from another in the results.
	build string
}

// buildBinary builds a command with the dependencies of the module in a directory, unless it is up to date.
func buildBinary(ctx context.Context, module, pkg string) (binary, error) {
	target, err := filepath.Abs(filepath.Join("build", "bench", "bin", path.Base(pkg)))
	if err != nil {
		return binary{}, err
	}
	cmd := exec.CommandContext(ctx, "go", "build", "-C", module, "-o", target, pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return binary{}, fmt.Errorf("building %s, which needs the repository as the working directory: %w\n%s", pkg, err, output)
	}
	return inspectBinary(target)
}

func inspectBinary(file string) (binary, error) {
	file, err := filepath.Abs(file)
	if err != nil {
		return binary{}, err
	}
	info, err := buildinfo.ReadFile(file)
	if err != nil {
		return binary{}, err
	}
	name, version := path.Base(info.Path), info.Main.Version
	// Only a clean version tells which code this is.
	if version == "" || version == "(devel)" || strings.HasSuffix(version, "+dirty") {
		data, err := os.ReadFile(file)
		if err != nil {
			return binary{}, err
		}
		version += fmt.Sprintf(" sha256:%.4x", sha256.Sum256(data))
	}
	return binary{path: file, build: name + " " + version}, nil
}

func describeMachine(namespaces bool) result.Machine {
	m := result.Machine{CPU: runtime.GOARCH, Cores: runtime.NumCPU(), System: runtime.GOOS, Network: "loopback"}
	if namespaces {
		m.Network = "namespaces"
	}
	info, _ := os.ReadFile("/proc/cpuinfo") // without it, the architecture has to do
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			m.CPU = strings.TrimSpace(value)
		}
	}
	return m
}
