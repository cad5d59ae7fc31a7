# Only the race detector needs cgo.
export CGO_ENABLED := 0

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -X github.com/linsbft/linsbft/internal/version.Version=$(VERSION)

.DEFAULT_GOAL := build
.PHONY: build devnet test race e2e lint generate check-generated clean

# Builds every command into build/.
build:
	go build -ldflags '$(LDFLAGS)' -o build/ ./cmd/...

# Runs a local network until Ctrl-C. Pass flags as in: make devnet ARGS='--validators 7'
devnet:
	go build -ldflags '$(LDFLAGS)' -o build/ ./cmd/linsbft
	@exec build/linsbft devnet $(ARGS)

# Runs every test except the end-to-end ones.
test:
	go test ./...

# Runs the concurrent packages under the race detector, which needs a C compiler.
race:
	CGO_ENABLED=1 go test -race ./node/... ./abci/...

# Runs networks of real processes. Pick tests as in: make e2e ARGS='-run Swap -v'
e2e:
	go test -tags e2e -count=1 -p 1 -timeout 25m ./test/e2e/... ./test/testnet ./cmd/linsbft $(ARGS)

lint:
	scripts/lint

generate:
	scripts/generate-proto

check-generated:
	scripts/check-generated

clean:
	rm -rf build
