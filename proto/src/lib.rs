//! Ashlar's gRPC definitions, transport and simulation seams.
