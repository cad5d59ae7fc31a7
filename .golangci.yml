version: "2"

run:
  build-tags: [e2e]
  allow-serial-runners: true
  relative-path-mode: cfg

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - makezero
    - misspell
    - nilerr
    - nolintlint
    - revive
    - testifylint
    - unconvert
    - unparam
    - usetesting
    - wastedassign

  settings:
    # The import table of the architecture: each layer sees only those below it.
    depguard:
      rules:
        proto:
          list-mode: lax
          files: ["${base-path}/proto/**"]
          allow: [github.com/linsbft/linsbft/proto]
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: proto imports nothing else of ours }
        crypto:
          list-mode: lax
          files: ["${base-path}/crypto/**"]
          allow:
            - github.com/linsbft/linsbft/crypto
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: crypto may import only proto }
        consensus:
          list-mode: lax
          files: ["${base-path}/consensus/**"]
          allow:
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/crypto
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: consensus may import only crypto and proto }
        consensus-is-pure:
          list-mode: lax
          files: ["${base-path}/consensus/**", "!$test"]
          deny:
            - { pkg: os, desc: consensus returns actions and node performs them }
            - { pkg: net, desc: consensus returns actions and node performs them }
            - { pkg: crypto/rand, desc: randomness is passed in so that a seed replays }
        abci:
          list-mode: lax
          files: ["${base-path}/abci/**"]
          allow:
            - github.com/linsbft/linsbft/abci
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/internal
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: abci may import only the types of consensus }
        internal:
          list-mode: lax
          files:
            - "${base-path}/internal/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/crypto
            - github.com/linsbft/linsbft/internal
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: internal lies below abci and light and the node }
        leaves:
          list-mode: lax
          files:
            - "${base-path}/internal/comet/**"
            - "${base-path}/internal/guardian/**"
            - "${base-path}/internal/untrusted/**"
            - "${base-path}/internal/driver/rescue/**"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: these import nothing of ours }
        limits:
          list-mode: lax
          files:
            - "${base-path}/internal/limits/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/internal/untrusted
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: limits may import only untrusted and proto }
        driver-parts:
          list-mode: lax
          files:
            - "${base-path}/internal/driver/*/**"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft/internal/driver$, desc: no part imports its owner }
        driver-values:
          list-mode: lax
          files:
            - "${base-path}/internal/driver/chain/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/internal/driver/rescue
            - github.com/linsbft/linsbft/internal/limits
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: chain holds the values that the parts share }
        driver-app:
          list-mode: lax
          files:
            - "${base-path}/internal/driver/app/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/internal/driver/app
            - github.com/linsbft/linsbft/internal/driver/rescue
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: app knows no block or store }
        driver-readers:
          list-mode: lax
          files:
            - "${base-path}/internal/driver/{archive,charges,execution,origin,precommit,schedule}/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/internal/driver/chain
            - github.com/linsbft/linsbft/internal/driver/origin
            - github.com/linsbft/linsbft/internal/driver/rescue
            - github.com/linsbft/linsbft/internal/limits
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: these know neither a mode nor the key }
        driver-modes:
          list-mode: lax
          files:
            - "${base-path}/internal/driver/{commits,compatible,pipelined,swap}/**"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft/internal/driver/app, desc: only execution calls the application }
            - { pkg: github.com/linsbft/linsbft/internal/driver/compatible, desc: only the driver chooses a mode }
            - { pkg: github.com/linsbft/linsbft/internal/driver/pipelined, desc: only the driver chooses a mode }
        key:
          list-mode: lax
          files:
            - "${base-path}/{cmd,internal,light,node}/**"
            - "!${base-path}/node/portable/*.go"
            - "!${base-path}/internal/driver/*.go"
            - "!${base-path}/internal/driver/{commits,compatible,swap}/**"
            - "!${base-path}/internal/votingkey/keeper.go"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft/internal/guardian, desc: ask for a signer of one domain }
        engine-parts:
          list-mode: lax
          files:
            - "${base-path}/node/internal/engine/*/**"
            - "!$test"
          allow:
            - github.com/linsbft/linsbft/consensus
            - github.com/linsbft/linsbft/crypto
            - github.com/linsbft/linsbft/internal/comet
            - github.com/linsbft/linsbft/internal/driver/chain
            - github.com/linsbft/linsbft/internal/driver/origin
            - github.com/linsbft/linsbft/internal/driver/swap
            - github.com/linsbft/linsbft/internal/limits
            - github.com/linsbft/linsbft/internal/untrusted
            - github.com/linsbft/linsbft/node/internal/engine/
            - github.com/linsbft/linsbft/node/internal/metrics
            - github.com/linsbft/linsbft/node/internal/network
            - github.com/linsbft/linsbft/node/internal/store
            - github.com/linsbft/linsbft/proto
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: a part knows neither the engine nor the driver }
        engine-loop:
          list-mode: lax
          files:
            - "${base-path}/node/internal/engine/*/**"
            - "!${base-path}/node/internal/engine/loop/**"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/blocksync, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/bridge, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/executor, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/gossip, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/loop, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/probation, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/serve, desc: only the loop and the engine have this part }
            - { pkg: github.com/linsbft/linsbft/node/internal/engine/votelog, desc: only the loop and the engine have this part }
        released-front:
          list-mode: lax
          files:
            - "${base-path}/{cmd,node}/**"
            - "!$test"
          deny:
            - { pkg: github.com/linsbft/linsbft/abci, desc: use internal/driver }
        node:
          list-mode: lax
          files: ["${base-path}/node/**"]
          deny:
            - { pkg: github.com/linsbft/linsbft/cmd, desc: commands are built on the node }
            - { pkg: github.com/linsbft/linsbft/evmapp, desc: the engine knows no application }
            - { pkg: github.com/linsbft/linsbft/test, desc: the test tools are built on the node }
        evmapp:
          list-mode: lax
          files: ["${base-path}/evmapp/**"]
          allow: [github.com/linsbft/linsbft/evmapp]
          deny:
            - { pkg: github.com/linsbft/linsbft, desc: evmapp is an ordinary ABCI application }

    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]

    forbidigo:
      analyze-types: true
      forbid:
        - { pattern: '^time\.(Now|Since|Until|After|AfterFunc|Sleep|Tick|NewTimer|NewTicker)$', msg: consensus is told the time }

    funlen:
      lines: 80
      statements: -1

    gocognit:
      min-complexity: 30

    nolintlint:
      require-explanation: true
      require-specific: true

    revive:
      enable-default-rules: true
      rules:
        - name: file-length-limit
          arguments: [{ max: 600, skip-comments: true, skip-blank-lines: true }]

    testifylint:
      disable: [require-error, float-compare]

    usetesting:
      # Cleanup runs after t.Context ends, and socket paths must be shorter than t.TempDir's.
      context-background: false
      os-mkdir-temp: false

  exclusions:
    rules:
      - { linters: [forbidigo], path-except: ^consensus/ }
      - { linters: [forbidigo, funlen, unparam], path: _test\.go$ }
      - { linters: [errcheck], source: '^\s*defer .*\.Close\(\)$' }

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/linsbft/linsbft]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
