version: v2
modules:
  - path: proto
    lint:
      use: [STANDARD, COMMENTS]
  # Wire-compatible declarations of gRPC's own health, reflection and error messages.
  - path: lib/grpc/proto
    lint:
      use: [MINIMAL]
breaking:
  use: [FILE]
