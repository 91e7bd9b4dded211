//! Snapshots of plans on three shards, over the tables of `catalog.rs`. `UPDATE_DOCS=1` rewrites them.
//!
//! In a file of `plans`, `> ` starts a statement and its plan follows. After EXPLAIN, that is the outline. For a bare
//! query it is the plan that would run, with its stages' results in place, so those stages must read no table.

mod catalog;

use std::fs;
use std::path::Path;

use catalog::{FakeCatalog, row_count};
use tally_exec::{NoHost, QueryContext};
use tally_plan::{Plan, Scan};
use tally_planner::{Binding, Destination, Layout, Outcome, Outline, ScanReport};
use tally_sql::ast::{Query, Statement};
use tally_types::{Block, Result, Settings};

#[test]
fn plans_match_their_snapshots() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/plans");
    let paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());

    for path in paths {
        let current = with_current_plans(&fs::read_to_string(&path).unwrap());
        if std::env::var_os("UPDATE_DOCS").is_some() {
            fs::write(&path, &current).unwrap();
        }
        let is_current = fs::read_to_string(&path).unwrap() == current;
        assert!(is_current, "{} differs. If this is right, run with UPDATE_DOCS=1:\n{current}", path.display());
    }
}

/// The file's comments and statements, each statement followed by its plan.
fn with_current_plans(snapshot: &str) -> String {
    let mut lines = Vec::new();
    for line in snapshot.lines() {
        if let Some(sql) = line.strip_prefix("> ") {
            lines.push(line.to_string());
            lines.extend(plan_lines(sql).unwrap_or_else(|error| vec![format!("! {}", error.message)]));
        } else if line.is_empty() || line.starts_with('#') {
            lines.push(line.to_string());
        }
    }
    lines.join("\n") + "\n"
}

fn plan_lines(sql: &str) -> Result<Vec<String>> {
    let settings = Settings::default();
    let layout = Layout { shard_count: 3, settings: &settings, is_placed: &|_| true };
    let mut binding = Binding::new(&FakeCatalog, &settings);

    let mut lines = Vec::new();
    let outline = match tally_sql::parse(sql.as_bytes())?.statement {
        Statement::Explain(query) => binding.outline(&query)?,
        Statement::Select(query) => {
            Outline { stages: Vec::new(), plan: Some(bind_with_stages(&mut binding, &query, layout, &mut lines)?) }
        }
        _ => panic!("{sql} is no query"),
    };

    let statistics = |scan: &Scan, _: &[u32]| ScanReport { note: None, rows: Some(row_count(scan.table.id)) };
    lines.extend(tally_planner::explain(outline, layout, &statistics));
    Ok(lines)
}

/// Notes in `lines` how many stages each pass asked for.
fn bind_with_stages(binding: &mut Binding, query: &Query, layout: Layout, lines: &mut Vec<String>) -> Result<Plan> {
    loop {
        match binding.query(query, Destination::None)? {
            Outcome::Bound(planned) => return Ok(planned.plan),
            Outcome::NeedsDictionaries(_) => panic!("the catalog has no dictionaries"),
            Outcome::Needs(stages) => {
                lines.push(format!("Stages run: {}", stages.len()));
                for stage in stages {
                    binding.supply(stage.id, run(tally_planner::prepare(stage.plan, layout)));
                }
            }
        }
    }
}

fn run(plan: Plan) -> Result<Vec<Block>> {
    let ctx = QueryContext::standalone(Settings::default());
    Ok(tally_exec::execute(plan, &NoHost, &ctx)?.collect(&ctx, |_| Ok(()))?.blocks)
}
