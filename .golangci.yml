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
