//! The gRPC services that clients use, and their generated code. It holds no behaviour.

/// ClickHouse's service.
pub mod clickhouse {
    tonic::include_proto!("clickhouse.grpc");
}

/// Describes the services, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
