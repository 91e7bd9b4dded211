//! Nodes in this process, over real sockets and disks, driven through the cluster client.

mod copies;
mod damage;
mod detached;
mod faults;
mod founding;
mod growth;
mod inserts;
mod model;
mod network;
mod partitions;
mod reloads;
mod rig;
mod space;
mod stored_names;
mod ttl;
