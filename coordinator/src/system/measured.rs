//! System tables with sizes, which only the nodes know.
//!
//! A list of tables or columns should cost the nodes nothing, and must not wait for a shard that is down. So such a
//! table enters a plan as an input, and is listed when the plan runs and it is known which columns are read.

use tally_cluster::PartReport;
use tally_exec::{Pipeline, Stream};
use tally_plan::{Expr, Plan, SetSource};
use tally_types::{Error, Result, bail};

use super::{Contents, SystemTable, information_schema, system_tables};
use crate::environment::Environment;

/// The ids of these inputs, which lie far from those of files and of an insert's rows. Each table has two.
const INPUT_IDS: std::ops::Range<u32> = 1 << 30..1 << 31;
/// The bit that is set in an id if the query reads no size.
const WITHOUT_SIZES: u32 = 1;

fn declared_tables() -> impl Iterator<Item = &'static SystemTable> {
    system_tables().chain(information_schema::TABLES)
}

/// The id under which a table is listed whole.
pub(super) fn input_id(table: &SystemTable) -> u32 {
    let is_it = |other: &SystemTable| other.name == table.name && other.columns == table.columns;
    let position = declared_tables().position(is_it).expect("every system table is declared");
    INPUT_IDS.start + 2 * position as u32
}

/// Whether a `Plan::Input` is a system table.
pub(crate) fn is_input(id: u32) -> bool {
    INPUT_IDS.contains(&id)
}

fn table_of(id: u32) -> Option<&'static SystemTable> {
    if is_input(id) { declared_tables().nth((id - INPUT_IDS.start) as usize / 2) } else { None }
}

/// Lists the rows of such an input.
pub(crate) fn read_input(env: &Environment, id: u32) -> Result<Vec<Stream>> {
    let Some(table @ SystemTable { contents: Contents::Measured { list, .. }, .. }) = table_of(id) else {
        return Err(Error::internal("an unknown system table"));
    };
    let rows = list(env, id & WITHOUT_SIZES == 0)?;
    Ok(Pipeline::from_blocks(vec![table.block(&rows)?]).streams)
}

/// Marks the inputs whose sizes an optimised plan does not read. One that this misses is listed whole.
pub(crate) fn skip_unread_sizes(plan: &mut Plan) {
    if let Plan::Project { input, exprs } = plan
        && let Plan::Input { id, .. } = &mut **input
        && table_of(*id).is_some_and(|table| !reads_sizes(table, exprs))
    {
        *id |= WITHOUT_SIZES;
    }

    if let Plan::Gather(gather) = plan {
        for (_, shipped) in &mut gather.shipped {
            skip_unread_sizes(shipped);
        }
    }
    for expr in plan.exprs_mut() {
        let visited = expr.visit_sets(&mut |set| {
            if let SetSource::Query { plan, .. } = set {
                skip_unread_sizes(plan);
            }
            Ok(())
        });
        visited.expect("the visitor does not fail");
    }
    for input in plan.inputs_mut() {
        skip_unread_sizes(input);
    }
}

fn reads_sizes(table: &SystemTable, exprs: &[Expr]) -> bool {
    let (Contents::Measured { sizes, .. }, Ok(fields)) = (&table.contents, table.fields()) else { return true };
    exprs.iter().flat_map(Expr::columns).any(|position| sizes.contains(&fields[position].name.as_str()))
}

/// Every active part, to add up sizes. `None` while a shard is down, since definitions can be listed without it.
pub(super) fn parts_if_reachable(env: &Environment, with_details: bool) -> Result<Option<Vec<PartReport>>> {
    let catalog = &env.catalog.snapshot;
    let listing = require_every_shard(env).and_then(|()| {
        if with_details { env.cluster.detailed_parts(catalog, false) } else { env.cluster.parts(catalog, None, false) }
    });

    match listing {
        Ok(lines) => Ok(Some(lines.into_iter().map(|line| line.report).collect())),
        Err(error) => {
            env.ctx.check()?;
            tracing::warn!(%error, "a system table is listed without its sizes");
            Ok(None)
        }
    }
}

/// Fails at once for a shard none of whose replicas answers, where a listing would wait for it to come back.
fn require_every_shard(env: &Environment) -> Result<()> {
    let nodes = env.cluster.status()?;
    for shard in env.catalog.snapshot.topology.shard_numbers() {
        if !nodes.iter().any(|node| node.shard == shard && node.report.is_ok()) {
            bail!(ALL_CONNECTION_TRIES_FAILED, "No replica of shard {shard} answers");
        }
    }
    Ok(())
}
