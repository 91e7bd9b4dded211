//! Nodes in this process, over real sockets and disks, driven through the cluster client.

mod faults;
mod growth;
mod inserts;
mod model;
mod network;
mod partitions;
mod rig;
