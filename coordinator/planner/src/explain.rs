//! A plan as indented lines, for EXPLAIN.

use tally_plan::{Expr, ExprKind, Plan, Scan, SetSource};
use tally_types::text::{Style, print_value};

/// Gives a line to put under a scan that runs on the given shards.
pub type ScanNote<'a> = dyn Fn(&Scan, &[u32]) -> Option<String> + 'a;

pub fn explain(plan: &Plan, note: &ScanNote) -> Vec<String> {
    let mut lines = Vec::new();
    walk(plan, 0, &[], note, &mut lines);
    lines
}

fn walk(plan: &Plan, depth: usize, shards: &[u32], note: &ScanNote, lines: &mut Vec<String>) {
    lines.push("  ".repeat(depth) + &describe(plan));
    if let Plan::Scan(scan) = plan {
        lines.extend(note(scan, shards).map(|note| "  ".repeat(depth + 1) + &note));
    }
    if let Plan::Gather(gather) = plan {
        for (id, shipped) in &gather.shipped {
            lines.push(format!("{}Ship as input {id}", "  ".repeat(depth + 1)));
            walk(shipped, depth + 2, shards, note, lines);
        }
        walk(&gather.fragment, depth + 1, &gather.shards, note, lines);
    }
    plan.inputs().into_iter().for_each(|input| walk(input, depth + 1, shards, note, lines));
}

fn list<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
    items.iter().map(show).collect::<Vec<_>>().join(", ")
}

/// Columns go by name in a scan, and by position elsewhere.
fn show(expr: &Expr, scan: Option<&Scan>) -> String {
    let all = |exprs: &[Expr]| list(exprs, |expr| show(expr, scan));
    match &expr.kind {
        ExprKind::Column(number) => {
            scan.and_then(|scan| scan.table.column(*number)).map_or(format!("#{number}"), |column| column.name.clone())
        }
        ExprKind::Literal(value) => print_value(value, &expr.data_type, Style::Quoted),
        ExprKind::Call { name, args, zone } if zone.is_utc() => format!("{name}({})", all(args)),
        ExprKind::Call { name, args, zone } => format!("{name}({}) in {}", all(args), zone.name()),
        ExprKind::MapArrays { arrays, body, .. } => format!("arrayMap({}, {})", show(body, None), all(arrays)),
        ExprKind::In { keys, set, negated, .. } => {
            let set = match set {
                SetSource::Constant(members) => format!("{} values", members.rows),
                SetSource::Query { plan, .. } => list(&explain(plan, &|_, _| None), |line| line.trim().into()),
            };
            format!("({}) {}IN ({set})", all(keys), if *negated { "NOT " } else { "" })
        }
    }
}

fn describe(plan: &Plan) -> String {
    let all = |exprs: &[Expr]| list(exprs, |expr| show(expr, None));
    let numbered = |columns: &[usize]| list(columns, |column| format!("#{column}"));
    match plan {
        Plan::Scan(scan) => {
            let columns = list(&scan.columns, |&id| show(&Expr::column(id, scan.table.type_of(id)), Some(scan)));
            let filters: String = scan
                .prewhere
                .iter()
                .chain(&scan.filter)
                .map(|filter| format!(" where {}", show(filter, Some(scan))))
                .collect();
            format!("Scan{} ({columns}){filters}", if scan.is_final { " FINAL" } else { "" })
        }
        Plan::Values { blocks, .. } => format!("Values, {} rows", blocks.iter().map(|block| block.rows).sum::<usize>()),
        Plan::Numbers { start, .. } => format!("Numbers from {start}"),
        Plan::Input { id, .. } => format!("Input {id}"),
        Plan::Gather(gather) => format!("Gather from shards {}", list(&gather.shards, u32::to_string)),
        Plan::Filter { predicate, .. } => format!("Filter {}", show(predicate, None)),
        Plan::Project { exprs, .. } => format!("Project {}", all(exprs)),
        Plan::ArrayJoin { arrays, .. } => format!("ArrayJoin {}", all(arrays)),
        Plan::Aggregate(aggregate) => {
            let calls = list(&aggregate.calls, |call| format!("{}({})", call.signature.name, all(&call.args)));
            format!("Aggregate {:?}: {calls} by ({})", aggregate.stage, all(&aggregate.keys))
        }
        Plan::Join(join) => {
            let keys = list(&join.keys, |key| format!("{} = {}", show(&key.left, None), show(&key.right, None)));
            format!("Join {:?} {:?} on {keys}", join.strictness, join.kind)
        }
        Plan::Sort { keys, limit, merge_only, .. } => {
            let keys = list(keys, |key| format!("#{}{}", key.column, if key.order.descending { " DESC" } else { "" }));
            format!(
                "{} by {keys}{}",
                if *merge_only { "Merge sorted" } else { "Sort" },
                limit.map_or(String::new(), |rows| format!(", first {rows}"))
            )
        }
        Plan::Distinct { keys, .. } => format!("Distinct {}", numbered(keys)),
        Plan::LimitBy { keys, limit, .. } => format!("Limit {limit} by {}", numbered(keys)),
        Plan::Limit { offset, limit, .. } => {
            format!("Limit {} offset {offset}", limit.map_or("all".into(), |rows| rows.to_string()))
        }
        Plan::Fold { .. } => "Fold across shards".into(),
        Plan::Union { .. } => "Union".into(),
        Plan::WithSettings { settings, .. } => {
            format!("Settings {}", list(&settings.changed(), |(name, value)| format!("{name} = {value}")))
        }
    }
}
