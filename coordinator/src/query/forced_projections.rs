//! The settings that make a SELECT fail unless it reads a projection.

use tally_cluster::Parts;
use tally_plan::{Placement, Plan, Scan, SetSource};
use tally_types::{Result, bail};

use crate::environment::Environment;

/// Checks a prepared plan against `force_optimize_projection` and `force_optimize_projection_name`.
///
/// A projection that only sorts has no effect, and so counts as used by every scan of its table.
pub(crate) fn check_forced_projections(env: &Environment, plan: &mut Plan) -> Result<()> {
    let settings = &env.ctx.settings;
    let forced_name = &settings.force_optimize_projection_name;
    if !settings.optimize_use_projections || (!settings.force_optimize_projection && forced_name.is_empty()) {
        return Ok(());
    }

    // By now each scan's table lists only the projections that it uses.
    let mut scans = Vec::new();
    find_scans(plan, &mut scans)?;
    scans.retain(|scan| scan.table.placement != Placement::FirstShard);

    let mut used = scans.iter().flat_map(|scan| &scan.table.projections);
    if !forced_name.is_empty() && !scans.is_empty() && !used.any(|projection| projection.name == *forced_name) {
        bail!(
            INCORRECT_DATA,
            "The query does not use projection {forced_name}, as force_optimize_projection_name asks"
        );
    }

    for scan in scans.iter().filter(|scan| settings.force_optimize_projection && scan.table.projections.is_empty()) {
        // ClickHouse lets a plain count pass, and a table without rows.
        let is_plain_count = scan.columns.is_empty() && scan.filter.is_none() && scan.prewhere.is_none();
        let parts = env.cluster.parts_in(&env.catalog.snapshot, &env.shards()?, scan.table.id, &Parts::All)?;
        if !is_plain_count && !parts.is_empty() {
            bail!(PROJECTION_NOT_USED, "No projection can answer the query, and force_optimize_projection is set");
        }
    }
    Ok(())
}

fn find_scans(plan: &mut Plan, scans: &mut Vec<Scan>) -> Result<()> {
    match plan {
        Plan::Scan(scan) => scans.push(scan.clone()),
        Plan::Gather(gather) => {
            find_scans(&mut gather.fragment, scans)?;
            for (_, shipped) in &mut gather.shipped {
                find_scans(shipped, scans)?;
            }
        }
        _ => {}
    }

    for expr in plan.exprs_mut() {
        expr.visit_sets(&mut |set| match set {
            SetSource::Query { plan, .. } => find_scans(plan, scans),
            SetSource::Constant(_) => Ok(()),
        })?;
    }
    plan.inputs_mut().into_iter().try_for_each(|input| find_scans(input, scans))
}
