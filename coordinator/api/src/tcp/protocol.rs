//! The protocol's numbers.

/// The revisions at which packets changed. Each side uses the lower of the two that the handshake names.
pub(super) mod revision {
    /// The first that describes the client in each Query.
    pub const OLDEST: u64 = 54_032;
    pub const TIME_ZONE: u64 = 54_058;
    pub const QUOTA_KEY: u64 = 54_060;
    pub const DISPLAY_NAME: u64 = 54_372;
    pub const VERSION_PATCH: u64 = 54_401;
    /// TableColumns came at 54410, but the types in it were not escaped until about here.
    pub const TABLE_COLUMNS: u64 = 54_420;
    pub const WRITTEN_PROGRESS: u64 = 54_420;
    pub const SETTINGS_AS_TEXT: u64 = 54_429;
    pub const CLUSTER_SECRET: u64 = 54_441;
    pub const TRACE_CONTEXT: u64 = 54_442;
    pub const FORWARDED_FOR: u64 = 54_443;
    pub const REFERER: u64 = 54_447;
    pub const DISTRIBUTED_DEPTH: u64 = 54_448;
    pub const START_TIME: u64 = 54_449;
    pub const PARALLEL_REPLICAS: u64 = 54_453;
    pub const INSERT_EVENTS: u64 = 54_456;
    pub const ADDENDUM: u64 = 54_458;
    pub const PARAMETERS: u64 = 54_459;
    pub const ELAPSED_PROGRESS: u64 = 54_460;
    pub const PASSWORD_RULES: u64 = 54_461;
    pub const NONCE: u64 = 54_462;
    pub const TOTAL_BYTES_PROGRESS: u64 = 54_463;
    /// The next would let a client send sparse columns.
    pub const NEWEST: u64 = 54_464;
}

/// The first byte of each packet from a client.
pub(super) mod client {
    pub const HELLO: u8 = 0;
    pub const QUERY: u8 = 1;
    pub const DATA: u8 = 2;
    pub const CANCEL: u8 = 3;
    pub const PING: u8 = 4;
    pub const TABLES_STATUS: u8 = 5;
    pub const SCALAR: u8 = 7;
}

/// The first byte of each packet from a server.
pub(super) mod server {
    pub const HELLO: u8 = 0;
    pub const DATA: u8 = 1;
    pub const EXCEPTION: u8 = 2;
    pub const PROGRESS: u8 = 3;
    pub const PONG: u8 = 4;
    pub const END_OF_STREAM: u8 = 5;
    pub const PROFILE_INFO: u8 = 6;
    pub const TOTALS: u8 = 7;
    pub const EXTREMES: u8 = 8;
    pub const TABLES_STATUS: u8 = 9;
    pub const TABLE_COLUMNS: u8 = 11;
    pub const PROFILE_EVENTS: u8 = 14;
}
