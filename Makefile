# Only the race detector needs cgo.
export CGO_ENABLED := 0

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -X github.com/linsbft/linsbft/internal/version.Version=$(VERSION)

.DEFAULT_GOAL := build
.PHONY: build devnet image localnet localnet-check release test race e2e adoption check-releases soak fuzz bench bench-targets bench-full lint generate check-generated clean

# Builds every command into build/.
build:
	go build -ldflags '$(LDFLAGS)' -o build/ ./cmd/...

# Runs a local network until Ctrl-C. Pass flags as in: make devnet ARGS='--validators 7'
devnet:
	go build -ldflags '$(LDFLAGS)' -o build/ ./cmd/linsbft
	@exec build/linsbft devnet $(ARGS)

# Builds the image. Use DOCKER=podman for podman.
DOCKER ?= docker
image:
	mkdir -p build/image/empty
	GOOS=linux go build -ldflags '-s -w $(LDFLAGS)' -o build/image/ ./cmd/linsbft
	cp LICENSE NOTICE build/image/
	$(DOCKER) build -f docker/Dockerfile -t linsbft build/image

# Runs five EVM validators in containers until Ctrl-C.
localnet: image
	$(DOCKER) compose -f docker/compose.yaml up

# Runs the image's contents with the Compose file's commands, without a container engine. Needs root and podman.
localnet-check:
	$(MAKE) image DOCKER=podman
	go test -tags e2e -count=1 -v ./test/localnet

# Writes the release archives and their checksums into build/release.
release:
	scripts/release '$(VERSION)'

# Runs every test except the end-to-end ones.
test:
	go test ./...

# Runs the concurrent packages under the race detector, which needs a C compiler.
race:
	CGO_ENABLED=1 go test -race ./node/... ./internal/driver/... ./internal/guardian

# Runs networks of real processes. Pick tests as in: make e2e ARGS='-run Swap -v'
e2e:
	go test -tags e2e -count=1 -p 1 -timeout 40m -skip TestSingleBinary ./test/e2e/... ./test/chaos ./test/testnet ./cmd/linsbft $(ARGS)
	go test -tags e2e -count=1 ./node/test/hostile -run Planted $(ARGS)

# Moves a Cosmos SDK v0.53 chain with IBC and a remote signer to LinSBFT and back, and runs the newest SDK as one binary.
adoption:
	go -C cosmos test ./...
	go -C test/ibcchain test -tags e2e -count=1 -timeout 30m ./adoption $(ARGS)
	go test -tags e2e -count=1 -timeout 30m ./test/e2e -run TestSingleBinary $(ARGS)

# Checks that programs written against a release, and data that it stored, still work.
check-releases:
	scripts/check-releases $(ARGS)

# Runs faults for long, many simulated schedules, and every mutation of a faulty seat. Needs root.
SEED ?= 1
soak:
	go test -tags e2e -count=1 -timeout 2h -v ./test/chaos -chaos.seed=$(SEED) -chaos.passes=40 -chaos.kills=200 -chaos.outage=1m
	go test -tags e2e -count=1 -timeout 2h -v ./test/e2e -run 'SDKDelegations|FortyStrangers|VotingKeysExpired|FailingBack|SignersOutlast' -long
	go test -count=1 -timeout 2h -v ./test/sim -run 'TestFaultSchedules|SeatCostsLittle' -seeds 100000 -largest 180
	go test -count=1 -timeout 2h -v ./node/test/hostile -mutations . -first $(SEED) -seeds 40

# Runs each fuzz target for five minutes.
fuzz:
	scripts/fuzz

# Compares with CometBFT: in under 15 minutes; with three runs of each target; and the whole matrix.
bench:
	go run ./test/bench $(ARGS)

bench-targets:
	go run ./test/bench -suite targets $(ARGS)

bench-full:
	go run ./test/bench -suite full $(ARGS)

lint:
	scripts/lint

generate:
	scripts/generate-proto

check-generated:
	scripts/check-generated

clean:
	rm -rf build
