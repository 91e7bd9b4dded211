//! From the columns that an insert gives to a table's whole rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_exec::Evaluator;
use tally_plan::{ColumnDef, ColumnId, Expr, MergeRule, TableSchema};
use tally_types::{Block, Column, DataType, Error, Field, Result, Settings, TimeZone, bail};

use super::Batch;
use super::constraints::{self, Constraint};
use crate::fitting::{before_check, checked_cast, without_surplus_fraction};
use crate::query::QueryRunner;
use crate::syntax::is_volatile;
use crate::table::{
    Binder, Scope, Table, default_order, is_ephemeral, nested_prefix, no_such_column, sized_like, type_of,
};

/// Converts an insert's columns to the table's types, computes the others, and checks the rows.
pub(crate) struct Filler {
    /// With the EPHEMERAL columns after the stored ones.
    schema: Arc<TableSchema>,
    stored_count: usize,
    constraints: Vec<Constraint>,
    zone: TimeZone,
    /// Each stored column after those that its default reads.
    steps: Vec<Step>,
}

/// How one stored column gets its values.
struct Step {
    position: usize,
    /// The input's column, and its type there.
    given: Option<(usize, DataType)>,
    default: Option<ColumnDefault>,
}

struct ColumnDefault {
    evaluator: Evaluator,
    /// The expression, until the dictionaries that it reads are loaded for the first row that needs it.
    unloaded: Option<Expr>,
    /// The columns that the evaluator reads, in its order.
    inputs: Vec<ColumnId>,
    is_volatile: bool,
}

impl Filler {
    pub fn new(binder: &QueryRunner, table: &Table, fields: &[Field]) -> Result<Filler> {
        Filler::behind(binder, &[], table, fields)
    }

    /// For rows that come to `table` through the tables `passed`, whose constraints hold too.
    pub fn behind(binder: &QueryRunner, passed: &[Table], table: &Table, fields: &[Field]) -> Result<Filler> {
        let schema = with_ephemeral_columns(table)?;
        let declared = &table.create.columns;
        let position_of = |name: &str| schema.columns.iter().position(|column| column.name == name);
        if let Some(unknown) = fields.iter().find(|field| position_of(&field.name).is_none()) {
            return Err(no_such_column(&table.create, &unknown.name));
        }

        let given = |name: &str| fields.iter().position(|field| field.name == name);
        let in_table = binder.under(&table.shared_settings())?;
        let scope = Scope::new(&in_table, declared, &schema.columns)?;

        let mut steps = Vec::new();
        for declaration in default_order(declared)?.into_iter().map(|index| &declared[index]) {
            let Some(position) = position_of(&declaration.name) else { continue };
            let column = &schema.columns[position];
            let is_given = |id| schema.column(id).is_some_and(|other| id != column.id && given(&other.name).is_some());
            let expr = match scope.bind_checked_default(&in_table, declaration)? {
                Some(default) if table.defaults_cut_fractions() => {
                    let zone = default.zone().clone();
                    let value = without_surplus_fraction(before_check(default), &column.data_type);
                    Some(checked_cast(value, &column.data_type, &zone))
                }
                Some(default) => Some(default),
                None => sized_like(column, &schema.columns, is_given),
            };
            let is_volatile = declaration.default.as_ref().is_some_and(|(_, expr)| is_volatile(expr));
            steps.push(Step {
                position,
                given: given(&column.name).map(|index| (index, fields[index].data_type.clone())),
                default: expr.map(|expr| ColumnDefault::new(expr, is_volatile, binder.settings())).transpose()?,
            });
        }

        let mut constraints = Vec::new();
        for constrained in passed.iter().chain([table]) {
            constraints.extend(constraints::prepare(binder, constrained, &scope, &schema)?);
        }
        let stored_count = table.schema()?.columns.len();
        Ok(Filler { schema, stored_count, constraints, zone: binder.settings().session_timezone.clone(), steps })
    }

    /// The columns that a retry of these batches would fill with other values.
    pub fn unsteady_columns(&self, batches: &[Batch]) -> BTreeSet<ColumnId> {
        let mut unsteady = BTreeSet::new();
        for Step { position, given, default } in &self.steps {
            let is_computed = given
                .as_ref()
                .is_none_or(|(index, _)| batches.iter().any(|batch| omitted_rows(batch, *index).is_some()));
            let varies =
                |default: &ColumnDefault| default.is_volatile || default.inputs.iter().any(|id| unsteady.contains(id));
            if is_computed && default.as_ref().is_some_and(varies) {
                unsteady.insert(self.schema.columns[*position].id);
            }
        }
        unsteady
    }

    /// The whole rows of a batch, in the order of the schema's columns.
    pub fn fill(&mut self, binder: &impl Binder, batch: &Batch) -> Result<Block> {
        let schema = &self.schema;
        let rows = batch.block.rows;
        let mut columns: Vec<Column> =
            schema.columns.iter().map(|column| Column::defaults(&column.data_type, rows)).collect();

        // Convert the given columns, and note the rows that they leave to the default.
        let mut gaps = Vec::new();
        for Step { position, given, .. } in &self.steps {
            let mut missing = None;
            if let Some((index, own_type)) = given {
                let column = &schema.columns[*position];
                (columns[*position], missing) = convert(batch.block.column(*index)?, own_type, column, &self.zone)
                    .map_err(|error| error.context(format!("Column {}", column.name)))?;
                missing = either(missing, omitted_rows(batch, *index));
            }
            gaps.push(missing);
        }

        // Compute each default for just those rows, after the defaults that it reads.
        for (Step { position, given, default }, missing) in self.steps.iter_mut().zip(gaps) {
            let Some(default) = default.as_mut().filter(|_| given.is_none() || missing.is_some()) else { continue };
            default.load_dictionaries(binder)?;
            let inputs = default.inputs.iter().filter_map(|&id| Some(columns[schema.position(id)?].clone()));
            let inputs = Block::new(inputs.collect(), rows);
            let inputs = missing.as_ref().map_or(inputs.clone(), |marks| inputs.filter(marks));
            let computed = default.evaluator.project(&inputs).and_then(|block| block.column(0).cloned());
            let computed = computed
                .map_err(|error| error.context(format!("The default of {}", schema.columns[*position].name)))?;
            columns[*position] = match missing {
                Some(marks) => overlay(&columns[*position], &marks, &computed)?,
                None => computed,
            };
        }

        check_nested_sizes(&schema.columns, &columns)?;
        check_flags(schema, &columns)?;

        let mut block = Block::new(columns, rows);
        for constraint in &mut self.constraints {
            constraint.check(schema, &block)?;
        }
        block.columns.truncate(self.stored_count);
        Ok(block)
    }
}

/// A table's schema as if its EPHEMERAL columns were stored, as they are for the length of an insert.
fn with_ephemeral_columns(table: &Table) -> Result<Arc<TableSchema>> {
    let mut schema = table.schema()?.clone();
    for column in table.create.columns.iter().filter(|column| is_ephemeral(column)) {
        let columns = &mut Arc::make_mut(&mut schema).columns;
        let id = columns.iter().map(|known| known.id + 1).max().unwrap_or(0);
        columns.push(ColumnDef { id, name: column.name.clone(), data_type: type_of(column), default: None });
    }
    Ok(schema)
}

impl ColumnDefault {
    fn new(mut expr: Expr, is_volatile: bool, settings: &Settings) -> Result<Self> {
        let inputs: Vec<ColumnId> = expr.columns().into_iter().collect();
        expr.renumber(&|id| inputs.partition_point(|&input| input < id));
        let unloaded = expr.has_lookup().then(|| expr.clone());
        Ok(ColumnDefault { evaluator: Evaluator::new(&[expr], settings)?, unloaded, inputs, is_volatile })
    }

    fn load_dictionaries(&mut self, binder: &impl Binder) -> Result<()> {
        if let Some(mut expr) = self.unloaded.take() {
            expr.visit_lookups(&mut |lookup| binder.load_lookup(lookup))?;
            self.evaluator = Evaluator::new(&[expr], binder.settings())?;
        }
        Ok(())
    }
}

/// The rows in which the input leaves out one of its columns, if there are any.
fn omitted_rows(batch: &Batch, index: usize) -> Option<&[u8]> {
    batch.omitted.get(index)?.as_deref()
}

/// The rows that either mask marks.
fn either(first: Option<Vec<u8>>, second: Option<&[u8]>) -> Option<Vec<u8>> {
    match (first, second) {
        (Some(first), Some(second)) => Some(first.iter().zip(second).map(|(a, b)| a | b).collect()),
        (first, second) => first.or_else(|| second.map(<[u8]>::to_vec)),
    }
}

/// The values in the column's type, and marks on the NULLs that it cannot hold, which ask for its default.
fn convert(values: &Column, from: &DataType, column: &ColumnDef, zone: &TimeZone) -> Result<(Column, Option<Vec<u8>>)> {
    let to = &column.data_type;
    if from == to {
        return Ok((values.clone(), None));
    }
    if !from.is_nullable() || to.is_nullable() {
        return Ok((tally_functions::checked_cast(values, from, to, zone)?, None));
    }

    let flat = values.flatten();
    let (Some(nulls), inner) = flat.split_nulls() else { return Err(flat.mismatch("Nullable")) };
    let present: Vec<u8> = nulls.iter().map(|&null| u8::from(null == 0)).collect();
    let defaults = Column::defaults(to, values.len());
    if !present.contains(&1) {
        return Ok((defaults, Some(nulls.to_vec())));
    }

    let converted = tally_functions::checked_cast(&inner.filter(&present), from.base(), to, zone)?;
    Ok((overlay(&defaults, &present, &converted)?, nulls.contains(&1).then(|| nulls.to_vec())))
}

/// `base`, with the marked rows replaced by those of `values`, which has one row for each mark.
pub(crate) fn overlay(base: &Column, marks: &[u8], values: &Column) -> Result<Column> {
    if values.len() == base.len() {
        return Ok(values.clone());
    }

    // Rows are picked from the two columns laid end to end.
    let mut next = u32::try_from(base.len()).map_err(Error::internal)?;
    let mut rows: Vec<u32> = Vec::with_capacity(marks.len());
    for (&mark, row) in marks.iter().zip(0u32..) {
        if mark == 0 {
            rows.push(row);
        } else {
            rows.push(next);
            next += 1;
        }
    }
    Ok(Column::concat(&[base.flatten(), values.flatten()])?.take(&rows))
}

fn check_nested_sizes(definitions: &[ColumnDef], columns: &[Column]) -> Result<()> {
    for (position, definition) in definitions.iter().enumerate() {
        let Some(prefix) = nested_prefix(definition) else { continue };
        let Some(first) = definitions[..position].iter().position(|other| nested_prefix(other) == Some(prefix)) else {
            continue;
        };
        if columns[first].flatten().arrays()?.offsets != columns[position].flatten().arrays()?.offsets {
            let (first, second) = (&definitions[first].name, &definition.name);
            bail!(SIZES_OF_ARRAYS_DONT_MATCH, "{first} and {second} are of one Nested structure, and differ in length");
        }
    }
    Ok(())
}

/// A sign or a deletion mark that a merge would not understand is refused while its sender can still be told.
fn check_flags(schema: &TableSchema, columns: &[Column]) -> Result<()> {
    let (id, valid) = match schema.merge_rule {
        MergeRule::Collapsing { sign } | MergeRule::VersionedCollapsing { sign, .. } => (sign, [1, -1]),
        MergeRule::Replacing { is_deleted: Some(flag), .. } => (flag, [1, 0]),
        _ => return Ok(()),
    };

    let Some(position) = schema.position(id) else { return Ok(()) };
    match columns[position].flatten().to_numbers::<i16>()?.iter().find(|value| !valid.contains(value)) {
        Some(value) => bail!(
            INCORRECT_DATA,
            "Column {} must be {} or {}, not {value}",
            schema.columns[position].name,
            valid[0],
            valid[1]
        ),
        None => Ok(()),
    }
}
