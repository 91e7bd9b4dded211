//! Tests through real processes. They are one binary, so that they link once.

mod access;
mod backups;
mod command_line;
mod configuration;
mod corrected_keys;
mod distributed;
mod faults;
mod file_function;
mod function_reference;
mod grpc;
mod http;
mod layers;
mod main_job;
mod manual;
mod metrics;
mod moving_data;
mod native;
mod native_client;
mod old_data;
mod operator;
mod query_faults;
mod shard_counts;
mod sick_disks;
mod table_life;
mod tools;
mod traces;
mod transcripts;

use tally_testkit::Deployment;

const PROGRAM: &str = env!("CARGO_BIN_EXE_tallyhouse");

fn server() -> Deployment {
    Deployment::start(PROGRAM, &["server"])
}

fn cluster(shards: u32, replicas: u32) -> Deployment {
    Deployment::start(PROGRAM, &["cluster", &format!("--shards={shards}"), &format!("--replicas={replicas}")])
}
