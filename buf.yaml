version: v2
modules:
  - path: proto
  # google/api and buf/validate, printed by tools/generate so that buf needs no registry.
  - path: .protodeps
    lint:
      ignore: [.protodeps]
    breaking:
      ignore: [.protodeps]
lint:
  use: [STANDARD, COMMENT_RPC, COMMENT_SERVICE, COMMENT_ENUM]
breaking:
  use: [FILE]
