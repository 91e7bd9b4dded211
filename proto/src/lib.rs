//! The gRPC services that clients use, and their generated code. It holds no behaviour.

/// ClickHouse's service.
pub mod clickhouse {
    tonic::include_proto!("clickhouse.grpc");
}

/// Tallyhouse's own service for operators.
pub mod admin {
    tonic::include_proto!("tallyhouse.v1");
}

/// Describes the services, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// With this key in a call's metadata, totals and extremes are part of the output, as they are over HTTP.
pub const INLINE_TOTALS: &str = "tallyhouse-inline-totals";

/// The metadata key under which a failed `Admin` call has ClickHouse's number for its error.
pub const EXCEPTION_CODE: &str = "x-clickhouse-exception-code";

/// The `problem` of a replica that does not answer.
pub const UNREACHABLE: &str = "unreachable";
