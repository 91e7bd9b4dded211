//! The HTTP and gRPC interfaces, and who may use them.
