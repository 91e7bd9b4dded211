//! Reading rows on this node's own behalf.

use std::sync::Arc;

use tally_exec::{QueryContext, Stream};
use tally_plan::{ColumnId, Scan, TableSchema};
use tally_storage::Source;
use tally_types::{Result, Settings};

use crate::config::NodeConfig;
use crate::disk::folder::Folder;

/// A context that draws on the node's memory budget, and spills to its `tmp`.
pub(crate) fn query_context(config: &NodeConfig, folder: &Folder, settings: Settings) -> Arc<QueryContext> {
    Arc::new(QueryContext::new(settings, &config.memory, folder.tmp()))
}

/// A part's rows in their order, with its pending mutations applied.
pub(crate) fn read_rows(
    schema: &Arc<TableSchema>,
    columns: Vec<ColumnId>,
    source: Source,
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    let scan = Scan { table: schema.clone(), columns, prewhere: None, filter: None, is_final: false, shard: None };
    let ctx = ctx.with_settings(Arc::new(Settings { max_threads: 1, ..Settings::default() }));
    Ok(Box::new(tally_storage::scan(&scan, &[source], &ctx)?.into_iter().flatten()))
}
