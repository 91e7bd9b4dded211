//! The file that goes with a part outside its table: in `detached`, in a backup, or on its way to another cluster.

use std::path::Path;

use serde::{Deserialize, Serialize};
use tally_cluster::UniqueId;
use tally_types::Result;

use crate::disk::files::read_json;
use crate::state::PartMetadata;

/// Beside the files of a part that is outside its table.
pub(crate) const METADATA_FILE: &str = "note.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct MetadataFile {
    /// The stored part that the files were linked from.
    pub source: UniqueId,
    #[serde(rename = "note")]
    pub metadata: PartMetadata,
}

pub(crate) fn read_metadata(dir: &Path) -> Result<Option<MetadataFile>> {
    read_json(&dir.join(METADATA_FILE))
}
