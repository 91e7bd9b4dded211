//! A plan as indented lines, for EXPLAIN.

use tally_plan::dictionary::Wanted;
use tally_plan::{
    Expr, ExprKind, Fill, FillStep, Frame, FrameBound, FrameUnits, Origin, Plan, Scan, SetSource, SortKey,
};
use tally_plan::{Window, WindowFunction};
use tally_types::Value;
use tally_types::text::{Style, print_value};

use crate::{Layout, Outline, prepare};

/// What the shards say of a scan, without running it.
#[derive(Clone)]
pub struct ScanReport {
    /// The lines to put under the scan.
    pub note: Option<String>,
    /// About how many rows it reads.
    pub rows: Option<u64>,
}

/// Reports on a scan that runs on the given shards.
pub type Statistics<'a> = dyn Fn(&Scan, &[u32]) -> ScanReport + 'a;

/// The stages and then the query, each as it would run on `layout`.
pub fn explain(outline: Outline, layout: Layout, statistics: &Statistics) -> Vec<String> {
    let mut printer = Printer { layout, statistics, reports: Vec::new(), lines: Vec::new() };
    for (stage, number) in outline.stages.into_iter().zip(1..) {
        printer.line(0, &format!("Stage ${number}"));
        printer.operator(&prepare(stage, layout), 1, &[]);
    }

    match outline.plan {
        Some(plan) => printer.operator(&prepare(plan, layout), 0, &[]),
        None => printer.line(0, "The rest is planned once these results are known"),
    }
    printer.lines
}

struct Printer<'a> {
    layout: Layout<'a>,
    statistics: &'a Statistics<'a>,
    /// For the scans printed so far.
    reports: Vec<(Scan, ScanReport)>,
    lines: Vec<String>,
}

impl Printer<'_> {
    fn line(&mut self, depth: usize, text: &str) {
        self.lines.push("  ".repeat(depth) + text);
    }

    /// Prints an operator and all below it. On the coordinator, `shards` is empty.
    fn operator(&mut self, plan: &Plan, depth: usize, shards: &[u32]) {
        // The lines below come first, because the estimate needs the reports of their scans.
        let own_line = self.lines.len();
        self.line(depth, &describe(plan));

        match plan {
            Plan::Scan(scan) => {
                let report = (self.statistics)(scan, shards);
                for note in report.note.iter().flat_map(|note| note.lines()) {
                    self.line(depth + 1, note);
                }
                self.reports.push((scan.clone(), report));
            }
            Plan::Gather(gather) => {
                for (id, shipped) in &gather.shipped {
                    self.line(depth + 1, &format!("Ship as input {id}"));
                    self.operator(shipped, depth + 2, shards);
                }
                self.operator(&gather.fragment, depth + 1, &gather.shards);
            }
            _ => {}
        }
        for input in plan.inputs() {
            self.operator(input, depth + 1, shards);
        }

        let properties = self.properties(plan, shards);
        if !properties.is_empty() {
            self.lines[own_line] += &format!("  [{}]", properties.join("; "));
        }
    }

    /// What is known of the operator's rows.
    fn properties(&self, plan: &Plan, shards: &[u32]) -> Vec<String> {
        let mut properties = Vec::new();

        let scan_rows = |scan: &Scan| self.reports.iter().find(|(known, _)| known == scan)?.1.rows;
        if let Some(rows) = plan.estimated_rows(&scan_rows) {
            properties.push(format!("rows ~{rows}"));
        }

        let ordering = plan.ordering();
        if !ordering.is_empty() && !matches!(plan, Plan::Sort { .. }) {
            properties.push(format!("sorted by {}", sort_keys(&ordering)));
        }

        if shards.len() > 1
            && let Some(columns) = self.layout.placing_columns(plan)
        {
            properties.push(format!("placed by {}", positions(&columns)));
        }
        properties
    }
}

fn list<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
    items.iter().map(show).collect::<Vec<_>>().join(", ")
}

fn positions(columns: &[usize]) -> String {
    list(columns, |column| format!("#{column}"))
}

fn sort_keys(keys: &[SortKey]) -> String {
    list(keys, |key| format!("#{}{}", key.column, if key.order.descending { " DESC" } else { "" }))
}

/// Columns go by name in a scan, and by position elsewhere.
fn show(expr: &Expr, scan: Option<&Scan>) -> String {
    let show_all = |exprs: &[Expr]| list(exprs, |expr| show(expr, scan));
    match &expr.kind {
        ExprKind::Column(number) => match scan.and_then(|scan| scan.table.column(*number)) {
            Some(column) => column.name.clone(),
            None => format!("#{number}"),
        },
        ExprKind::Literal(value) => print_value(value, &expr.data_type, Style::Quoted),
        ExprKind::Placeholder(placeholder) => placeholder.to_string(),
        ExprKind::Call { name, args, zone } if zone.is_utc() => format!("{name}({})", show_all(args)),
        ExprKind::Call { name, args, zone } => format!("{name}({}) in {}", show_all(args), zone.name()),
        ExprKind::MapArrays { arrays, body, .. } => format!("arrayMap({}, {})", show(body, None), show_all(arrays)),
        ExprKind::FoldArrays { arrays, captures, body } => {
            format!("arrayFold({}, {}, {})", show(body, None), show_all(arrays), show_all(&captures[..1]))
        }
        ExprKind::Lookup { args, lookup } => match (&lookup.name, lookup.wanted, show_all(args)) {
            (name, Wanted::Presence, key) => format!("dictHas({name}, {key})"),
            (name, Wanted::Attribute(position), key) => format!("dictGet({name}, #{position}, {key})"),
            (name, Wanted::Ancestors, key) => format!("dictGetHierarchy({name}, {key})"),
            (name, Wanted::Descendants(levels), key) => format!("dictGetDescendants({name}, {key}, {levels})"),
        },
        ExprKind::In { keys, set, negated, .. } => {
            let members = match set {
                SetSource::Constant(members) => format!("{} values", members.rows),
                SetSource::Query { plan, .. } => on_one_line(plan),
            };
            format!("({}) {}IN ({members})", show_all(keys), if *negated { "NOT " } else { "" })
        }
    }
}

fn on_one_line(plan: &Plan) -> String {
    let mut pieces = vec![describe(plan)];
    if let Plan::Gather(gather) = plan {
        for (id, shipped) in &gather.shipped {
            pieces.push(format!("Ship as input {id}, {}", on_one_line(shipped)));
        }
        pieces.push(on_one_line(&gather.fragment));
    }
    pieces.extend(plan.inputs().into_iter().map(on_one_line));
    pieces.join(", ")
}

/// One operator, without its inputs.
fn describe(plan: &Plan) -> String {
    let show_all = |exprs: &[Expr]| list(exprs, |expr| show(expr, None));
    match plan {
        Plan::Scan(scan) => describe_scan(scan),
        Plan::Values { .. } => "Values".into(),
        Plan::Numbers { start, .. } => format!("Numbers from {start}"),
        Plan::Input { id, .. } => format!("Input {id}"),
        Plan::Gather(gather) => format!("Gather from shards {}", list(&gather.shards, u32::to_string)),
        Plan::Filter { predicate, .. } => format!("Filter {}", show(predicate, None)),
        Plan::Project { exprs, .. } if exprs.is_empty() => "Project no columns".into(),
        Plan::Project { exprs, .. } => format!("Project {}", show_all(exprs)),
        Plan::ArrayJoin { arrays, .. } => format!("ArrayJoin {}", show_all(arrays)),
        Plan::Aggregate(aggregate) => {
            let calls = list(&aggregate.calls, |call| format!("{}({})", call.signature.name, show_all(&call.args)));
            format!("Aggregate {:?}: {calls} by ({})", aggregate.stage, show_all(&aggregate.keys))
        }
        Plan::Join(join) => {
            let keys = list(&join.keys, |key| format!("{} = {}", show(&key.left, None), show(&key.right, None)));
            format!("Join {:?} {:?} on {keys}", join.strictness, join.kind)
        }
        Plan::Sort { keys, limit, merge_only, .. } => {
            let verb = if *merge_only { "Merge sorted" } else { "Sort" };
            let first = limit.map_or(String::new(), |rows| format!(", first {rows}"));
            format!("{verb} by {}{first}", sort_keys(keys))
        }
        Plan::ProjectionRead(read) => {
            let calls = list(&read.calls, |call| format!("{}({})", call.signature.name, show_all(&call.args)));
            format!("ReadProjection {}: {calls} by ({})", read.projection, show_all(&read.keys))
        }
        Plan::Window(window) => describe_window(window),
        Plan::Fill(fill) => describe_fill(fill),
        Plan::Distinct { keys, .. } => format!("Distinct {}", positions(keys)),
        Plan::LimitBy { keys, limit, .. } => format!("Limit {limit} by {}", positions(keys)),
        Plan::Limit { offset, limit, .. } => {
            format!("Limit {} offset {offset}", limit.map_or("all".into(), |rows| rows.to_string()))
        }
        Plan::Fold { .. } => "Fold across shards".into(),
        Plan::Union { .. } => "Union".into(),
        Plan::Recursive(recursive) => format!("Recursive, with its last rows as input {}", recursive.working_table),
        Plan::WithSettings { settings, .. } => {
            format!("Settings {}", list(&settings.changed(), |(name, value)| format!("{name} = {value}")))
        }
    }
}

fn describe_window(window: &Window) -> String {
    let calls = list(&window.calls, |call| {
        let name = match &call.function {
            WindowFunction::Aggregate(signature) => &signature.name,
            WindowFunction::Rank if call.frame.units == FrameUnits::Rows => return "row_number()".into(),
            WindowFunction::Rank => return "rank()".into(),
            WindowFunction::DenseRank => return "denseRank()".into(),
            WindowFunction::PercentRank => return "percentRank()".into(),
            WindowFunction::CumeDist => return "cume_dist()".into(),
            WindowFunction::Ntile => return format!("ntile({})", positions(&call.args)),
            WindowFunction::Value { origin: Origin::Behind, .. } => "lagInFrame",
            WindowFunction::Value { origin: Origin::Ahead, .. } => "leadInFrame",
            WindowFunction::Value { origin: Origin::FrameStart, .. } => "nth_value",
        };
        format!("{name}({}) {}", positions(&call.args), describe_frame(&call.frame))
    });
    format!("Window: {calls} by ({}) order ({})", positions(&window.partition_by), sort_keys(&window.order_by))
}

fn describe_frame(frame: &Frame) -> String {
    let bound = |bound: &FrameBound| match bound {
        FrameBound::Unbounded => String::new(),
        FrameBound::CurrentRow => "0".into(),
        FrameBound::Preceding(offset) => format!("-{}", number(offset)),
        FrameBound::Following(offset) => number(offset),
    };
    format!("{:?} {}..{}", frame.units, bound(&frame.start), bound(&frame.end))
}

fn describe_fill(fill: &Fill) -> String {
    let step = |step: &FillStep| match step {
        FillStep::Fixed(distance) => number(distance),
        FillStep::Calendar(moved) => show(moved, None),
    };
    let keys = list(&fill.keys, |key| {
        let clauses = [
            key.from.as_ref().map(|from| format!(" from {}", number(from))),
            key.to.as_ref().map(|to| format!(" to {}", number(to))),
            Some(format!(" step {}", step(&key.step))),
            key.staleness.as_ref().map(|staleness| format!(" staleness {}", step(staleness))),
        ];
        format!("#{}{}", key.column, clauses.into_iter().flatten().collect::<String>())
    });

    let mut text = format!("Fill {keys} by ({})", positions(&fill.prefix));
    for (column, value) in &fill.interpolate {
        text += &format!(", #{column} = {}", show(value, None));
    }
    text
}

/// A bound or a distance, in the units that its key is held in.
fn number(value: &Value) -> String {
    match value.as_int() {
        Some(integer) => integer.to_string(),
        None => value.as_f64().unwrap_or(f64::NAN).to_string(),
    }
}

fn describe_scan(scan: &Scan) -> String {
    let columns = list(&scan.columns, |&id| show(&Expr::column(id, scan.table.type_of(id)), Some(scan)));
    let mut text = format!("Scan{} ({columns})", if scan.is_final { " FINAL" } else { "" });
    for filter in scan.prewhere.iter().chain(&scan.filter) {
        text += &format!(" where {}", show(filter, Some(scan)));
    }
    text
}
