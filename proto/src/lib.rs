//! The gRPC services and their generated code.
