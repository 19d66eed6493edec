version: "2"

linters:
  enable:
    - bodyclose
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    # Imports run one way: cli, services, internal, pkg. No role imports another.
    depguard:
      rules:
        pkg:
          files: ["${base-path}/pkg/**"]
          deny:
            - {pkg: github.com/spancast/spancast/internal, desc: pkg is for outsiders}
            - {pkg: github.com/spancast/spancast/services, desc: pkg is for outsiders}
        internal:
          files: ["${base-path}/internal/**", "!${base-path}/internal/cli/**"]
          deny:
            - &cli {pkg: github.com/spancast/spancast/internal/cli, desc: the command line sits on top}
            - &roles {pkg: github.com/spancast/spancast/services, desc: roles meet only through proto}
        alf:
          files: ["${base-path}/services/alf/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/alf/]
          deny: [*cli, *roles]
        ccf:
          files: ["${base-path}/services/ccf/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/ccf/]
          deny: [*cli, *roles]
        cdf:
          files: ["${base-path}/services/cdf/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/cdf/]
          deny: [*cli, *roles]
        cdncf:
          files: ["${base-path}/services/cdncf/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/cdncf/]
          deny: [*cli, *roles]
        cof:
          files: ["${base-path}/services/cof/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/cof/]
          deny: [*cli, *roles]
        etcd:
          files: ["${base-path}/services/etcd/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/etcd/]
          deny: [*cli, *roles]
        iptv:
          files: ["${base-path}/services/iptv/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/iptv/]
          deny: [*cli, *roles]
        manager:
          files: ["${base-path}/services/manager/**"]
          list-mode: lax
          allow: [github.com/spancast/spancast/services/manager/]
          deny: [*cli, *roles]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/spancast/spancast]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
