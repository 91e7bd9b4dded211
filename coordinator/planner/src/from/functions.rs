//! Table functions. Those that make their own rows are planned here, and the catalog knows the others.

use tally_functions::{common_supertype, lossless_cast};
use tally_plan::{Expr, Plan};
use tally_sql::ast;
use tally_types::{Block, Code, Column, DataType, Field, Result, TupleField, Value, bail, error};

use crate::binder::Binder;
use crate::scope::Context;
use crate::{Planned, Table};

/// None for a function that needs the catalog.
pub fn plan(name: &str, args: &[ast::Expr], context: &Context) -> Result<Option<Planned>> {
    let constants = |row_type: Option<DataType>| {
        let mut binder = Binder::for_constants(context);
        args.iter().try_for_each(|arg| binder.declare(arg))?;
        let bound = match row_type {
            Some(row_type) => args.iter().map(|arg| binder.bind_stored(arg, &row_type)).collect::<Result<_>>()?,
            None => binder.bind_all(args)?,
        };
        bound.into_iter().map(|arg| context.value_of(arg)).collect::<Result<Vec<_>>>()
    };
    match name.to_lowercase().as_str() {
        "numbers" | "numbers_mt" => numbers(&constants(None)?).map(Some),
        "zeros" | "zeros_mt" => zeros(&constants(None)?).map(Some),
        "generate_series" | "generateseries" => series(&constants(None)?).map(Some),
        "values" => values(constants(declared_row_type(args))?, context).map(Some),
        _ => Ok(None),
    }
}

/// The table that the catalog gives for a function. It cannot run subqueries, so it gets their values.
pub fn from_catalog(name: &str, args: &[ast::Expr], context: &Context) -> Result<Table> {
    let mut args = args.to_vec();
    if name.eq_ignore_ascii_case("format") || name.eq_ignore_ascii_case("null") {
        evaluate_strings(&mut args, context)?;
    } else if !name.eq_ignore_ascii_case("view") {
        for arg in &mut args {
            replace_subqueries(arg, context)?;
        }
    }

    let text = ast::Expr::call(name, args.clone()).to_string();
    context.memo.table(text, &|| context.catalog.table_function(name, &args))
}

/// Makes literals of arguments that may use the query's aliases. The first of several may be a format's bare name.
fn evaluate_strings(args: &mut [ast::Expr], context: &Context) -> Result<()> {
    let has_format = args.len() > 1;
    for (position, arg) in args.iter_mut().enumerate() {
        let may_be_format = has_format && position == 0 && matches!(arg, ast::Expr::Name(_));
        let mut binder = Binder::for_constants(context);
        binder.declare(arg)?;

        let bound = match binder.bind(arg) {
            Err(error) if may_be_format && error.code == Code::UNKNOWN_IDENTIFIER => continue,
            bound => bound?,
        };
        let (Value::Str(text), _) = context.value_of(bound)? else { bail!(BAD_ARGUMENTS, "{arg} must be a string") };
        *arg = ast::Expr::string(text);
    }
    Ok(())
}

/// Makes a literal of an argument that holds a subquery. The catalog's functions take only names and patterns.
fn replace_subqueries(arg: &mut ast::Expr, context: &Context) -> Result<()> {
    fn has_subquery(expr: &ast::Expr) -> bool {
        matches!(expr, ast::Expr::Subquery(_)) || expr.children().iter().any(has_subquery)
    }
    if !has_subquery(arg) {
        return Ok(());
    }
    if let Some(("REGEXP", [_])) = arg.as_call() {
        return replace_subqueries(&mut arg.children_mut()[0], context);
    }

    let mut binder = Binder::for_constants(context);
    binder.declare(arg)?;
    let (value, _) = context.value_of(binder.bind(arg)?)?;
    let Some(text) = value.as_str() else { bail!(BAD_ARGUMENTS, "{arg} must be a name or a string") };
    *arg = ast::Expr::string(text);
    Ok(())
}

/// The type that the first argument of `values` gives to each of the others.
fn declared_row_type(args: &[ast::Expr]) -> Option<DataType> {
    let row_type = structure(&args.first()?.as_word()?)?;
    Some(if let [only] = row_type.members()[..] { only.clone() } else { row_type })
}

/// A whole number that is not negative, also if written as `1e6`.
pub fn as_count(value: &Value) -> Option<u64> {
    value
        .as_u64()
        .or_else(|| value.as_f64().filter(|number| *number >= 0.0 && number.fract() == 0.0).map(|number| number as u64))
}

fn numbers(args: &[(Value, DataType)]) -> Result<Planned> {
    let plan = match args.iter().map(|arg| as_count(&arg.0)).collect::<Option<Vec<_>>>().as_deref() {
        Some([]) => Plan::Numbers { start: 0, count: None },
        Some([count]) => Plan::Numbers { start: 0, count: Some(*count) },
        Some([start, count]) => Plan::Numbers { start: *start, count: Some(*count) },
        Some([start, span, step]) if *step > 0 => stepped(*start, *step, Some(span.div_ceil(*step))),
        _ => bail!(
            BAD_ARGUMENTS,
            "Call numbers as numbers([start,] count[, step]), with whole numbers that are not negative"
        ),
    };
    Ok(Planned { plan, schema: vec![Field::new("number", DataType::UInt64)] })
}

fn zeros(args: &[(Value, DataType)]) -> Result<Planned> {
    if args.len() > 1 {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Call zeros as zeros([count])");
    }
    let plan = numbers(args)?.plan.project(vec![Expr::literal(0, DataType::UInt8)]);
    Ok(Planned { plan, schema: vec![Field::new("zero", DataType::UInt8)] })
}

/// `generate_series(first, last[, step])`, which has both its ends and may count down.
fn series(args: &[(Value, DataType)]) -> Result<Planned> {
    let step =
        args.get(2).map_or(Some(1), |step| step.0.as_i64().map(i128::from).or(as_count(&step.0).map(i128::from)));
    let ends: Option<Vec<u64>> = args.iter().take(2).map(|end| as_count(&end.0)).collect();
    let (Some(&[first, last]), Some(step @ (..=-1 | 1..)), ..=3) = (ends.as_deref(), step, args.len()) else {
        bail!(
            BAD_ARGUMENTS,
            "Call generate_series(first, last[, step]) with ends that are not negative, and no step of 0"
        );
    };

    let span = (i128::from(last) - i128::from(first)) * step.signum();
    let count = if span < 0 { Some(0) } else { u64::try_from(span / step.abs() + 1).ok() };

    // A negative step wraps to the same sum.
    let plan = stepped(first, step as u64, count);
    Ok(Planned { plan, schema: vec![Field::new("generate_series", DataType::UInt64)] })
}

fn stepped(start: u64, step: u64, count: Option<u64>) -> Plan {
    let number = |value: u64| Expr::literal(value, DataType::UInt64);
    let steps = Expr::call("multiply", vec![Expr::column(0, DataType::UInt64), number(step)], DataType::UInt64);
    Plan::Numbers { start: 0, count }.project(vec![Expr::call("plus", vec![steps, number(start)], DataType::UInt64)])
}

/// `values('a T, b U', (1, 2), ...)`. Without the first argument the columns are `c1`, `c2` and so on.
fn values(mut args: Vec<(Value, DataType)>, context: &Context) -> Result<Planned> {
    let declared = args.first().filter(|_| args.len() > 1).and_then(|first| structure(first.0.as_str()?));
    args.drain(..usize::from(declared.is_some()));

    let single = declared.as_ref().is_some_and(|tuple| tuple.members().len() == 1);
    let row = |(value, data_type): (Value, DataType)| match data_type {
        DataType::Tuple(_) if !single => (value, data_type),
        _ => (Value::Tuple(vec![value]), DataType::tuple([data_type])),
    };
    let rows: Vec<_> = args.into_iter().map(row).collect();
    let target =
        declared.map_or_else(|| common_supertype(&rows.iter().map(|row| row.1.clone()).collect::<Vec<_>>()), Ok)?;
    let DataType::Tuple(fields) = &target else { return Err(error!(BAD_ARGUMENTS, "values needs at least one row")) };

    let convert = |(value, data_type): &(Value, DataType)| {
        lossless_cast(&Column::from_values(data_type, [value]), data_type, &target, &context.settings.session_timezone)
    };
    let block = Block::new(
        Column::concat(&rows.iter().map(convert).collect::<Result<Vec<_>>>()?)?.fields()?.to_vec(),
        rows.len(),
    );

    let schema = fields
        .iter()
        .zip(1..)
        .map(|(field, number)| Field::new(field.name.clone().unwrap_or(format!("c{number}")), field.data_type.clone()));
    Ok(Planned {
        plan: Plan::Values { types: target.members().into_iter().cloned().collect(), blocks: vec![block] },
        schema: schema.collect(),
    })
}

/// `a T, b U` as a named tuple.
fn structure(text: &str) -> Option<DataType> {
    let parsed = tally_sql::parse(format!("CREATE TABLE structure ({text})").as_bytes()).ok()?;
    let ast::Statement::Create(create) = parsed.statement else { return None };
    let field = |column: ast::ColumnDecl| Some(TupleField { name: Some(column.name), data_type: column.data_type? });
    create
        .columns
        .into_iter()
        .map(field)
        .collect::<Option<Vec<_>>>()
        .filter(|fields| !fields.is_empty())
        .map(DataType::Tuple)
}
