//! Keeps inserts from making parts faster than merges can join them.

use std::time::Duration;

use tally_plan::TableId;
use tally_types::{Result, bail};

use crate::config::NodeConfig;
use crate::raft::shard::Shard;

const LONGEST_SLOWING: Duration = Duration::from_secs(1);

/// Delays an insert while merges are behind, and refuses it only when they are far behind.
pub(super) async fn slow_down(config: &NodeConfig, shard: &Shard, tables: &[TableId]) -> Result<()> {
    let most = config.max_parts_in_partition;
    let slowed_from = most / 10;
    let mut crowd = 0;
    {
        let state = shard.state();
        for table in tables.iter().filter_map(|id| state.tables.get(id)) {
            if table.contents.parts.len() > slowed_from {
                crowd = table.contents.partitions().values().map(Vec::len).fold(crowd, usize::max);
            }
        }
    }
    if crowd <= slowed_from {
        return Ok(());
    }

    if crowd >= most {
        bail!(
            TOO_MANY_PARTS,
            "A partition has {crowd} parts, because merges are stopped or behind: insert less often, in larger batches"
        );
    }
    metrics::counter!("tallyhouse_inserts_delayed_total").increment(1);
    let share = (crowd - slowed_from) as f64 / (most - slowed_from) as f64;
    tokio::time::sleep(LONGEST_SLOWING.mul_f64(share)).await;
    Ok(())
}
