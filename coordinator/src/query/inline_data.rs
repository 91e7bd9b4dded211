//! The table functions `format()`, whose rows are in one of its arguments, and `null()`, which has none.

use std::io::Cursor;
use std::sync::Arc;

use tally_formats::{InputBlock, Layout};
use tally_plan::Plan;
use tally_planner::Table as Relation;
use tally_sql::ast::{ColumnDecl, Expr};
use tally_types::{Column, DataType, Field, Result, Schema, Value, bail};

use super::QueryRunner;
use crate::table::{Binder, declaration_of, default_order, field_of, in_memory, of_plan, parse_columns};

/// `format([format, [structure,]] data)`.
pub(super) fn format(runner: &QueryRunner, args: &[Expr]) -> Result<Relation> {
    let (Some((data, options)), ..=3) = (args.split_last(), args.len()) else {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write format(Format, ['name Type, ...',] 'data')");
    };
    let (Value::Str(data), _) = runner.constant(data)? else {
        bail!(BAD_ARGUMENTS, "The data of format() must be a string, and not {data}");
    };
    let data: Arc<[u8]> = data.into();
    let input = || Box::new(Cursor::new(data.clone()));
    let settings = runner.settings();

    let format = match options.first().map(|name| runner.word(name)).transpose()? {
        Some(name) if name != "auto" => name,
        _ => guess_format(&data).into(),
    };
    let (columns, layout) = match structure(runner, options.get(1))? {
        Some(columns) => (columns, Layout::exact()),
        None => {
            let inferred = tally_formats::infer_exact(&format, input(), settings)?;
            (inferred.schema().iter().map(declaration_of).collect(), inferred.layout)
        }
    };
    let fields: Schema = columns.iter().map(field_of).collect();

    let evaluate = |text: &[u8], target: &DataType| runner.stored_constant(&tally_sql::parse_expr(text)?, target);
    let mut held = runner.env.ctx.memory.reserve();
    let mut batches = Vec::new();
    for batch in tally_formats::read_as(&format, layout, input(), &fields, settings, &evaluate)? {
        runner.env.ctx.check()?;
        let batch = batch?;
        held.grow(batch.block.byte_size())?;
        batches.push(batch);
    }
    Ok(of_plan(&fields, with_defaults(runner, &columns, batches)?))
}

/// `null([structure])`.
pub(super) fn null(runner: &QueryRunner, args: &[Expr]) -> Result<Relation> {
    let fields = match null_columns(runner, args)? {
        Some(columns) => columns.iter().map(field_of).collect(),
        None => vec![Field::new("dummy", DataType::Int32)],
    };
    Ok(in_memory(&fields, Vec::new()))
}

/// The columns that the arguments of `null()` declare, if they do.
pub(crate) fn null_columns(runner: &QueryRunner, args: &[Expr]) -> Result<Option<Vec<ColumnDecl>>> {
    if args.len() > 1 {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write null('name Type, ...')");
    }
    structure(runner, args.first())
}

/// `None` if the argument is left out, or is `auto`.
fn structure(runner: &QueryRunner, arg: Option<&Expr>) -> Result<Option<Vec<ColumnDecl>>> {
    let text = arg.map(|arg| runner.word(arg)).transpose()?;
    let Some(text) = text.filter(|text| text != "auto") else { return Ok(None) };

    let columns = parse_columns(&text)?;
    if columns.is_empty() {
        bail!(BAD_ARGUMENTS, "The structure must name a column, as in 'name Type, ...'");
    }
    for (position, column) in columns.iter().enumerate() {
        if columns[..position].iter().any(|earlier| earlier.name == column.name) {
            bail!(DUPLICATE_COLUMN, "The structure has the column {} twice", column.name);
        }
    }
    Ok(Some(columns))
}

/// The text format that the first line suggests.
fn guess_format(data: &[u8]) -> &'static str {
    let first_line = data.trim_ascii_start().split(|byte| *byte == b'\n').next().unwrap_or_default();
    match first_line {
        [b'{', ..] => "JSONEachRow",
        _ if first_line.contains(&b'\t') => "TabSeparated",
        [b'[', ..] => "JSONCompactEachRow",
        [b'(', ..] => "Values",
        _ => "CSV",
    }
}

/// A plan of the rows, in which the values that the data left out are their columns' defaults.
fn with_defaults(runner: &QueryRunner, columns: &[ColumnDecl], batches: Vec<InputBlock>) -> Result<Plan> {
    let mut defaults = Vec::new();
    for position in default_order(columns)? {
        if let Some((_, default)) = &columns[position].default {
            defaults.push((position, default));
        }
    }

    // Each column with a default gets another, which marks the rows that need it.
    let mut fields: Schema = columns.iter().map(field_of).collect();
    let mark_name = |position: usize| format!("omitted\0{position}");
    fields.extend(defaults.iter().map(|(position, _)| Field::new(mark_name(*position), DataType::UInt8)));

    let mut blocks = Vec::new();
    for InputBlock { mut block, mut omitted } in batches {
        for (position, _) in &defaults {
            let marks = omitted.get_mut(*position).and_then(Option::take);
            block.columns.push(Column::from(marks.unwrap_or_else(|| vec![0u8; block.rows])));
        }
        blocks.push(block);
    }
    let mut plan = Plan::Values { types: fields.iter().map(|field| field.data_type.clone()).collect(), blocks };

    let unchanged = |count: usize| -> Vec<tally_plan::Expr> {
        (0..count).map(|position| tally_plan::Expr::column(position, fields[position].data_type.clone())).collect()
    };
    for &(position, default) in &defaults {
        let Field { name, data_type } = &fields[position];
        let cast = |value: Expr| Expr::call("CAST", vec![value, Expr::string(data_type.to_string())]);
        let choice = Expr::call("if", vec![Expr::name(mark_name(position)), cast(default.clone()), Expr::name(name)]);

        let mut outputs = unchanged(fields.len());
        outputs[position] = runner.bind(&cast(choice), &fields)?;
        plan = plan.project(outputs);
    }
    Ok(if defaults.is_empty() { plan } else { plan.project(unchanged(columns.len())) })
}
