//! The CHECK constraints that an insert's rows must meet.

use tally_exec::Evaluator;
use tally_plan::TableSchema;
use tally_sql::ast::TableName;
use tally_types::text::{Style, print_value};
use tally_types::{Block, DataType, Error, Reservation, Result, bail, error};

use crate::query::QueryRunner;
use crate::table::{Binder, Scope, Table};

/// The most of a value that an error shows.
const SHOWN_VALUE_CHARS: usize = 100;

/// One CHECK constraint, ready for rows.
pub(super) struct Constraint {
    name: String,
    table: TableName,
    text: String,
    evaluator: Evaluator,
    /// The positions of the columns that it reads.
    inputs: Vec<usize>,
    /// Holds the results of its subqueries.
    _sets: Reservation,
}

/// The constraints of `table`, over rows of `schema`. Their subqueries run now.
pub(super) fn prepare(
    runner: &QueryRunner,
    table: &Table,
    scope: &Scope,
    schema: &TableSchema,
) -> Result<Vec<Constraint>> {
    let mut prepared = Vec::new();
    for declared in table.create.constraints.iter().filter(|constraint| constraint.is_checked) {
        let name = declared.name.clone();
        let in_constraint = |error: Error| error.context(format!("Constraint {name}"));
        let runner = runner.with_settings(table.view_settings(runner.settings())?).under(&table.shared_settings())?;

        let mut condition = scope.bind(&runner, &declared.condition).map_err(in_constraint)?;
        if !matches!(condition.data_type.base(), DataType::UInt8 | DataType::Bool) {
            bail!(UNSUPPORTED_METHOD, "Constraint {name} gives {}, and must give UInt8", condition.data_type);
        }
        let mut sets = runner.reserve();
        runner.resolve_sets(&mut condition, &mut sets).map_err(in_constraint)?;
        condition.renumber(&|id| schema.position(id).expect("a scope holds only the columns of its schema"));

        prepared.push(Constraint {
            table: table.name().clone(),
            text: declared.condition.with_operators(),
            inputs: condition.columns().into_iter().collect(),
            evaluator: Evaluator::new(&[condition], runner.settings())?,
            _sets: sets,
            name,
        });
    }
    Ok(prepared)
}

impl Constraint {
    /// Fails if the condition is false or NULL for any of the rows.
    pub fn check(&mut self, schema: &TableSchema, rows: &Block) -> Result<()> {
        let holds = self.evaluator.filter_mask(rows)?;
        let Some(row) = holds.iter().position(|&mark| mark == 0) else { return Ok(()) };

        let mut values = Vec::new();
        for &position in &self.inputs {
            let column = &schema.columns[position];
            let text = print_value(&rows.column(position)?.value(row), &column.data_type, Style::Quoted);
            values.push(format!("{} = {}", column.name, text.chars().take(SHOWN_VALUE_CHARS).collect::<String>()));
        }

        let Constraint { name, table, text, .. } = self;
        let culprit = if values.is_empty() { "every row".into() } else { format!("a row with {}", values.join(", ")) };
        Err(error!(VIOLATED_CONSTRAINT, "Constraint {name} of {table}, {text}, is violated by {culprit}"))
    }
}
