//! What the process gives every piece of a node.

use std::sync::Arc;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::disk::store::Store;
use crate::lifecycle::Lifecycle;
use crate::workers::Workers;

/// Passed to constructors, each of which keeps only what it uses.
pub(crate) struct Resources {
    pub config: Arc<NodeConfig>,
    pub folder: Arc<Folder>,
    pub store: Arc<Store>,
    pub workers: Arc<Workers>,
    pub lifecycle: Arc<Lifecycle>,
}
