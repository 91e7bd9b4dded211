//! Temporary tables, whose rows lie in their session's memory.

use tally_exec::Evaluator;
use tally_plan::{ColumnDef, ColumnId, Expr, MergeRule, MutationCommand, TableSchema};
use tally_sql::ast::{Create, Engine, TableName};
use tally_types::{Block, Column, Error, Reservation, Result, Settings, bail, error};

use crate::fitting::checked_cast;
use crate::insert::{Filler, Input, overlay};
use crate::run::Run;
use crate::table::{Kind, Table};

pub(crate) struct TemporaryTable {
    pub table: Table,
    /// Whole rows, in the order of the schema's columns.
    pub blocks: Vec<Block>,
    memory: Reservation,
}

impl TemporaryTable {
    fn replace(&mut self, blocks: Vec<Block>) -> Result<()> {
        self.memory.resize(blocks.iter().map(Block::byte_size).sum())?;
        self.blocks = blocks;
        Ok(())
    }
}

impl Run<'_> {
    pub fn is_temporary(&self, name: &TableName) -> bool {
        name.database.is_none() && self.session.temporary_tables.lock().contains_key(&name.name)
    }

    /// The definition and the rows of the temporary table that a name means.
    pub fn temporary(&self, name: &TableName) -> Option<(Table, Vec<Block>)> {
        let tables = self.session.temporary_tables.lock();
        let found = tables.get(&name.name).filter(|_| name.database.is_none())?;
        Some((found.table.clone(), found.blocks.clone()))
    }

    /// Creates the table, with the rows that `fill` gives for it.
    pub fn create_temporary(&self, mut create: Create, fill: impl FnOnce(&Table) -> Result<Vec<Block>>) -> Result<()> {
        if create.name.database.is_some() {
            bail!(BAD_ARGUMENTS, "A temporary table belongs to no database: leave the database out of its name");
        }
        if self.is_temporary(&create.name) && !create.or_replace {
            let exists = error!(TABLE_ALREADY_EXISTS, "Temporary table {} already exists", create.name);
            return if create.if_not_exists { Ok(()) } else { Err(exists) };
        }
        create.engine.get_or_insert_with(|| Engine { name: "Memory".into(), ..Engine::default() });
        let table = self.define_new(create, 0)?;
        if table.entry.schema.as_ref().is_none_or(|schema| schema.merge_rule != MergeRule::KeepAll) {
            return Err(Error::unsupported(format!("A temporary {} table", table.engine_name())));
        }
        let (blocks, memory) = (fill(&table)?, self.coordinator.options.memory.reserve());
        let mut temporary = TemporaryTable { table, blocks: Vec::new(), memory };
        temporary.replace(blocks)?;
        self.session.temporary_tables.lock().insert(temporary.table.name().name.clone(), temporary);
        Ok(())
    }

    /// Gives an existing temporary table this definition and these rows.
    pub fn replace_temporary(&self, table: Table, blocks: Vec<Block>) -> Result<()> {
        let mut tables = self.session.temporary_tables.lock();
        let temporary = tables.get_mut(&table.name().name).ok_or_else(|| Error::internal("a lost temporary table"))?;
        temporary.replace(blocks)?;
        temporary.table = table;
        Ok(())
    }

    /// Reads an insert's rows into memory, as whole rows of a temporary table.
    pub fn gather_rows(&self, table: &Table, input: Input) -> Result<Vec<Block>> {
        let (mut filler, mut held) = (Filler::new(self, table, &input.fields)?, self.ctx.memory.reserve());
        let mut blocks = Vec::new();
        for batch in input.batches {
            self.ctx.check()?;
            let block = filler.fill(&batch?)?.flatten();
            self.record_written(&block);
            if table.kind() != Kind::Null {
                held.grow(block.byte_size())?;
                blocks.push(block);
            }
        }
        Ok(blocks)
    }
}

/// Does to one block what an ALTER does to a stored table's parts.
pub(crate) fn alter_block(
    block: &Block,
    (before, after): (&TableSchema, &TableSchema),
    commands: &[MutationCommand],
    settings: &Settings,
) -> Result<Block> {
    let mut rows = Rows { layout: before.columns.clone(), block: block.clone(), after, settings };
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
                let cast = checked_cast(stored, data_type, &settings.session_timezone);
                rows.block.columns[at] = rows.evaluate(&cast, None)?;
                rows.layout[at].data_type = data_type.clone();
            }
        }
    }
    let positions = after.columns.iter().map(|column| rows.position(column.id)).collect::<Result<Vec<_>>>()?;
    Ok(rows.block.project(&positions)?.flatten())
}

/// A block whose columns are found by id, and computed from their defaults when it lacks them.
struct Rows<'a> {
    layout: Vec<ColumnDef>,
    block: Block,
    after: &'a TableSchema,
    settings: &'a Settings,
}

impl Rows<'_> {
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
        expr.columns().into_iter().try_for_each(|id| self.position(id).map(drop))?;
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
        let compute = |(id, expr): &(ColumnId, Expr)| Ok((self.position(*id)?, self.evaluate(expr, Some(&mask))?));
        for (at, values) in assignments.iter().map(compute).collect::<Result<Vec<_>>>()? {
            self.block.columns[at] = overlay(&self.block.columns[at], &mask, &values)?;
        }
        Ok(())
    }
}
