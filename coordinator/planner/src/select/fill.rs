//! ORDER BY ... WITH FILL, and INTERPOLATE.

use tally_plan::{Expr, Fill, FillKey, FillStep, Placeholder, SortKey};
use tally_sql::ast;
use tally_types::{DataType, Field, IntervalUnit, Result, TypeKind, Value, bail, error};

use super::key_units::{in_key_units, interval_in_key_units, is_measurable};
use crate::binder::{Binder, needs_operator};
use crate::calls::position_of;
use crate::lambdas::capture;

/// The operator that the SELECT's ORDER BY asks for, without its input. What INTERPOLATE reads is added to `outputs`.
pub fn bind_fill(
    select: &ast::Select,
    binder: &mut Binder,
    schema: &[Field],
    sort_keys: &[SortKey],
    outputs: &mut Vec<Expr>,
) -> Result<Option<Fill>> {
    let Some(first_filled) = select.order_by.iter().position(|item| item.fill.is_some()) else { return Ok(None) };
    if sort_keys.len() != select.order_by.len() {
        bail!(INVALID_WITH_FILL_EXPRESSION, "Beside WITH FILL, each item of ORDER BY must be one key");
    }

    // Of several results with one value, the one that ORDER BY names is filled.
    let mut columns = Vec::new();
    for (item, key) in select.order_by.iter().zip(sort_keys) {
        let name = item.expr.column_name();
        let is_named = |column: &usize| schema[*column].name == name && outputs[*column] == outputs[key.column];
        columns.push((0..schema.len()).find(is_named).unwrap_or(key.column));
    }

    let mut keys: Vec<FillKey> = Vec::new();
    for ((item, key), &column) in select.order_by.iter().zip(sort_keys).zip(&columns) {
        let Some(written) = &item.fill else { continue };
        if keys.iter().any(|earlier| outputs[earlier.column] == outputs[column]) {
            bail!(INVALID_WITH_FILL_EXPRESSION, "ORDER BY has WITH FILL twice for {}", item.expr);
        }
        keys.push(binder.fill_key(written, &SortKey { column, ..key.clone() }, outputs[column].data_type.base())?);
    }

    let mut prefix = Vec::new();
    if binder.context.settings.use_with_fill_by_sorting_prefix {
        prefix.extend(columns[..first_filled].iter().filter(|&&column| keys.iter().all(|key| key.column != column)));
    }

    let interpolate = match &select.interpolate {
        None => Vec::new(),
        Some(listed) if listed.is_empty() => {
            let repeated = (0..schema.len()).filter(|column| !columns.contains(column));
            repeated.map(|column| (column, Expr::column(column, schema[column].data_type.clone()))).collect()
        }
        Some(listed) => binder.interpolations(listed, schema, &columns, outputs)?,
    };
    Ok(Some(Fill { input: Box::default(), prefix, keys, interpolate }))
}

impl Binder<'_, '_> {
    fn fill_key(&mut self, written: &ast::Fill, key: &SortKey, data_type: &DataType) -> Result<FillKey> {
        if !is_measurable(data_type) {
            bail!(INVALID_WITH_FILL_EXPRESSION, "WITH FILL needs numbers, dates or times, not {data_type}");
        }
        if written.from.is_some() && written.staleness.is_some() {
            bail!(INVALID_WITH_FILL_EXPRESSION, "WITH FILL takes either FROM or STALENESS");
        }

        let descending = key.order.descending;
        let from = written.from.as_ref().map(|from| self.fill_bound(from, data_type)).transpose()?;
        let to = written.to.as_ref().map(|to| self.fill_bound(to, data_type)).transpose()?;
        if let (Some(from), Some(to)) = (&from, &to)
            && (if descending { from < to } else { from > to })
        {
            bail!(INVALID_WITH_FILL_EXPRESSION, "The TO of WITH FILL cannot sort before its FROM");
        }
        if let (Some(from), Some(range)) = (from.as_ref().and_then(Value::as_int), data_type.integer_range())
            && !range.contains(&from)
        {
            bail!(INVALID_WITH_FILL_EXPRESSION, "The FROM of WITH FILL is beyond the values of {data_type}");
        }

        let one = ast::Expr::int(if descending { -1 } else { 1 });
        let step = self.fill_step(written.step.as_ref().unwrap_or(&one), data_type, descending)?;
        let staleness =
            written.staleness.as_ref().map(|span| self.fill_step(span, data_type, descending)).transpose()?;
        Ok(FillKey { column: key.column, order: key.order, from, to, step, staleness })
    }

    fn fill_constant(&mut self, expr: &ast::Expr) -> Result<(Value, DataType)> {
        let bound = self.wanting_constants(|binder| binder.bind(expr))?;
        if !bound.columns().is_empty() || needs_operator(&bound) {
            bail!(INVALID_WITH_FILL_EXPRESSION, "WITH FILL takes constants, unlike {expr}");
        }
        let (value, data_type) = self.context.value_of(bound)?;
        Ok((value, data_type.base().clone()))
    }

    fn fill_bound(&mut self, expr: &ast::Expr, key: &DataType) -> Result<Value> {
        let (value, given) = self.fill_constant(expr)?;
        let bound = in_key_units(&value, &given, key).filter(|bound| bound.as_f64().is_some_and(f64::is_finite));
        let Some(bound) = bound else {
            bail!(INVALID_WITH_FILL_EXPRESSION, "{expr} cannot bound the filling of a key of type {key}");
        };

        if key.is_unsigned() && bound < Value::from(0) {
            let error = error!(INVALID_WITH_FILL_EXPRESSION, "A bound of WITH FILL cannot be negative for {key}");
            // ClickHouse has another code for the wide integers.
            return Err(if key.is_wide_integer() { error!(ARGUMENT_OUT_OF_BOUND, "{}", error.message) } else { error });
        }
        Ok(bound)
    }

    /// A STEP or a STALENESS.
    fn fill_step(&mut self, expr: &ast::Expr, key: &DataType, descending: bool) -> Result<FillStep> {
        let (value, given) = self.fill_constant(expr)?;
        let distance = match given {
            // Months differ in length, and so do the days of a time zone.
            DataType::Interval(unit)
                if key.is_date_or_time()
                    && (unit.months() > 0 || unit >= IntervalUnit::Day && key.kind() != TypeKind::Date) =>
            {
                check_direction(&value, expr, descending)?;
                let args = vec![Expr::column(0, key.clone()), Expr::literal(value, given)];
                return Ok(FillStep::Calendar(self.function("plus", args)?));
            }
            DataType::Interval(unit) => interval_in_key_units(&value, unit, key),
            _ => in_key_units(&value, &given, key),
        };

        let Some(distance) = distance else {
            bail!(INVALID_WITH_FILL_EXPRESSION, "WITH FILL cannot move a key of type {key} by {expr}");
        };
        check_direction(&distance, expr, descending)?;
        Ok(FillStep::Fixed(distance))
    }

    /// The listed columns of `outputs`, with their values as expressions over `outputs`.
    fn interpolations(
        &mut self,
        listed: &[(String, ast::Expr)],
        schema: &[Field],
        sorted_columns: &[usize],
        outputs: &mut Vec<Expr>,
    ) -> Result<Vec<(usize, Expr)>> {
        // A result's name means its value in the row before, not its expression: it is bound as a lambda's parameter is.
        let mut names = Vec::new();
        let mut parameters = Vec::new();
        for (number, field) in schema.iter().enumerate() {
            names.push(field.name.clone());
            parameters.push(Expr::placeholder(Placeholder::LambdaParameter(number), field.data_type.clone()));
        }

        let mut interpolations: Vec<(usize, Expr)> = Vec::new();
        for (name, value) in listed {
            let column = match names.iter().position(|known| known == name) {
                Some(column) => column,
                None => position_of(outputs, self.bind(&ast::Expr::name(name))?),
            };
            if sorted_columns.contains(&column) {
                bail!(INVALID_WITH_FILL_EXPRESSION, "{name} is a key of ORDER BY, so it cannot be interpolated");
            }
            if interpolations.iter().any(|(earlier, _)| *earlier == column) {
                bail!(INVALID_WITH_FILL_EXPRESSION, "INTERPOLATE names {name} twice");
            }

            let value = self.apply(&names, parameters.clone(), value)?;
            let mut value = self.converted(value, &outputs[column].data_type)?;
            let mut unselected = outputs.split_off(schema.len());
            capture(&mut value, &(0..schema.len()), &mut unselected);
            outputs.append(&mut unselected);
            interpolations.push((column, value));
        }
        Ok(interpolations)
    }
}

fn check_direction(distance: &Value, written: &ast::Expr, descending: bool) -> Result<()> {
    let distance = distance.as_f64().unwrap_or(0.0);
    if descending && distance < 0.0 || !descending && distance > 0.0 {
        return Ok(());
    }
    let (order, sign) = if descending { ("a descending", "negative") } else { ("an ascending", "positive") };
    bail!(INVALID_WITH_FILL_EXPRESSION, "For {order} key, STEP and STALENESS must be {sign}, unlike {written}")
}
