//! The system table of refreshable views.

use tally_cluster::now_ms;

use super::Contents::Listed;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::refresh_state::RefreshableView;

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    name: "view_refreshes",
    about: "The refreshable materialized views, as every coordinator sees them. `exception` is the error of the last \
            attempt, if that failed.",
    columns: "database String, view String, status String, last_success_time Nullable(DateTime), \
              last_success_duration_ms Nullable(UInt64), last_refresh_time Nullable(DateTime), \
              next_refresh_time Nullable(DateTime), exception String, retry UInt64",
    contents: Listed(view_refreshes),
}];

fn view_refreshes(env: &Environment) -> SystemRows {
    let now_ms = now_ms();
    let time = |ms: u64| (ms > 0).then_some((ms / 1000).min(u32::MAX.into()));

    let mut rows = Vec::new();
    for view in RefreshableView::all(&env.catalog) {
        let state = &view.state;
        let duration_ms = state.success_ended_ms.saturating_sub(state.success_started_ms);
        rows.push(row![
            view.table.database(),
            view.table.name().name.as_str(),
            format!("{:?}", view.status(&env.catalog, now_ms)?),
            time(state.success_started_ms),
            (state.success_started_ms > 0).then_some(duration_ms),
            time(state.started_ms.max(state.ended_ms)),
            time(view.due_ms()).or(time(now_ms)),
            state.error.as_str(),
            state.retries_made,
        ]);
    }
    Ok(rows)
}
