//! ALTER of a temporary table, whose rows lie in its session's memory.

use tally_exec::Evaluator;
use tally_plan::{ColumnDef, ColumnId, Expr, MutationCommand, TableSchema};
use tally_types::{Block, Column, Result, Settings, error};

use crate::fitting::lossless_cast;
use crate::insert::overlay;

/// Does to one block what an ALTER does to a stored table's parts.
pub(super) fn alter_block(
    block: &Block,
    (before, after): (&TableSchema, &TableSchema),
    commands: &[MutationCommand],
    settings: &Settings,
) -> Result<Block> {
    let mut rows = AlteredBlock { layout: before.columns.clone(), block: block.clone(), after, settings };
    for command in commands {
        match command {
            // These rows change at once, under the very schema and session that the mutation was written against.
            MutationCommand::Assume { .. } => {}
            MutationCommand::Delete { predicate } => {
                let kept: Vec<u8> = rows.mask(predicate)?.iter().map(|&mark| u8::from(mark == 0)).collect();
                rows.block = rows.block.filter(&kept);
            }
            MutationCommand::Update { assignments, predicate } => rows.update(assignments, predicate)?,
            MutationCommand::Clear { column } => rows.forget(*column),
            MutationCommand::Convert { column, data_type } => {
                let at = rows.position(*column)?;
                let stored = Expr::column(*column, rows.layout[at].data_type.clone());
                let cast = lossless_cast(stored, data_type, &settings.session_timezone);
                rows.block.columns[at] = rows.evaluate(&cast, None)?;
                rows.layout[at].data_type = data_type.clone();
            }
        }
    }

    let positions = after.columns.iter().map(|column| rows.position(column.id)).collect::<Result<Vec<_>>>()?;
    Ok(rows.block.project(&positions)?.flatten())
}

/// A block whose columns are found by id, and computed from their defaults when it lacks them.
struct AlteredBlock<'a> {
    layout: Vec<ColumnDef>,
    block: Block,
    after: &'a TableSchema,
    settings: &'a Settings,
}

impl AlteredBlock<'_> {
    /// Where a column is in the block. One that the block lacks is computed and added.
    fn position(&mut self, id: ColumnId) -> Result<usize> {
        if let Some(at) = self.layout.iter().position(|column| column.id == id) {
            return Ok(at);
        }

        let column =
            self.after.column(id).ok_or_else(|| error!(UNKNOWN_IDENTIFIER, "A temporary table has no parts"))?;
        let values = match &column.default {
            Some(default) => self.evaluate(default, None)?,
            None => Column::defaults(&column.data_type, self.block.rows),
        };
        self.block.columns.push(values);
        self.layout.push(column.clone());
        Ok(self.layout.len() - 1)
    }

    fn forget(&mut self, id: ColumnId) {
        if let Some(at) = self.layout.iter().position(|column| column.id == id) {
            self.layout.remove(at);
            self.block.columns.remove(at);
        }
    }

    fn evaluator(&mut self, expr: &Expr) -> Result<Evaluator> {
        for id in expr.columns() {
            self.position(id)?;
        }

        let mut expr = expr.clone();
        expr.renumber(&|id| self.layout.iter().position(|column| column.id == id).unwrap_or_default());
        Evaluator::new(&[expr], self.settings)
    }

    fn evaluate(&mut self, expr: &Expr, only: Option<&[u8]>) -> Result<Column> {
        let mut evaluator = self.evaluator(expr)?;
        let rows = only.map_or_else(|| self.block.clone(), |mask| self.block.filter(mask));
        evaluator.project(&rows)?.column(0).cloned()
    }

    fn mask(&mut self, predicate: &Expr) -> Result<Vec<u8>> {
        Ok(self.evaluator(predicate)?.filter_mask(&self.block)?.to_vec())
    }

    fn update(&mut self, assignments: &[(ColumnId, Expr)], predicate: &Expr) -> Result<()> {
        let mask = self.mask(predicate)?;

        // Every assignment reads the rows as they were before any of them.
        let mut computed = Vec::new();
        for (id, expr) in assignments {
            computed.push((self.position(*id)?, self.evaluate(expr, Some(&mask))?));
        }
        for (at, values) in computed {
            self.block.columns[at] = overlay(&self.block.columns[at], &mask, &values)?;
        }
        Ok(())
    }
}
