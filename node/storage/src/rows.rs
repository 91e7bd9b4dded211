//! A batch of a part's rows as the table has them today: with defaults for columns added since, in today's types,
//! and with pending mutations applied. A column is read only when first asked for, so filters save the rest.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use tally_exec::Evaluator;
use tally_functions::{cast, truth};
use tally_plan::{ColumnDef, ColumnId, Expr, MutationCommand, PART_COLUMN, PARTITION_ID_COLUMN, TableSchema};
use tally_types::{Block, Column, DataType, Result, Settings, TimeZone, selected_rows};

use crate::Source;
use crate::parquet::ChunkReader;

/// Expressions over column ids, ready to run.
#[derive(Clone)]
pub struct Formula {
    inputs: Vec<(ColumnId, DataType)>,
    evaluator: Evaluator,
}

impl Formula {
    pub fn new(exprs: &[Expr], settings: &Settings) -> Result<Formula> {
        let (mut exprs, inputs) = (exprs.to_vec(), std::cell::RefCell::new(Vec::new()));
        let position = |id, data_type: &DataType| {
            let (mut inputs, input) = (inputs.borrow_mut(), (id, data_type.clone()));
            let position = inputs.iter().position(|known| *known == input).unwrap_or(inputs.len());
            if position == inputs.len() {
                inputs.push(input);
            }
            Expr::column(position, data_type.clone())
        };
        exprs.iter_mut().for_each(|expr| expr.substitute(&position));
        Ok(Formula { inputs: inputs.into_inner(), evaluator: Evaluator::new(&exprs, settings)? })
    }
}

/// How the columns that a part lacks are computed.
#[derive(Default)]
struct Defaults {
    /// Compiled when first needed.
    formulas: HashMap<ColumnId, Formula>,
    /// The definitions that a mutation was written against. They go before those of today's schema.
    assumed: Vec<ColumnDef>,
    /// The zone in which columns are converted.
    zone: TimeZone,
}

/// The steps of one pending mutation.
#[derive(Default)]
struct Mutation {
    defaults: Defaults,
    changes: Vec<Change>,
}

impl Mutation {
    /// Each `Assume` opens a mutation. Commands from older coordinators come without one.
    fn compile_all(commands: &[MutationCommand]) -> Result<Vec<Mutation>> {
        let formula = |exprs: &[Expr]| Formula::new(exprs, &Settings::default());
        let mut mutations = Vec::new();
        let mut open = Mutation::default();
        for command in commands {
            let change = match command {
                MutationCommand::Assume { zone, columns } => {
                    let defaults = Defaults { formulas: HashMap::new(), assumed: columns.clone(), zone: zone.clone() };
                    mutations.push(std::mem::replace(&mut open, Mutation { defaults, changes: Vec::new() }));
                    continue;
                }
                MutationCommand::Delete { predicate } => Change::Delete(formula(std::slice::from_ref(predicate))?),
                MutationCommand::Update { assignments, predicate } => {
                    let (targets, values): (_, Vec<_>) =
                        assignments.iter().map(|(id, value)| ((*id, value.data_type.clone()), value.clone())).unzip();
                    Change::Update(formula(std::slice::from_ref(predicate))?, targets, formula(&values)?)
                }
                MutationCommand::Clear { column } => Change::Clear(*column),
                MutationCommand::Convert { column, data_type } => Change::Convert(*column, data_type.clone()),
            };
            open.changes.push(change);
        }

        mutations.push(open);
        mutations.retain(|mutation| !mutation.changes.is_empty());
        Ok(mutations)
    }
}

enum Change {
    Delete(Formula),
    /// The predicate, and each column's new value where it holds.
    Update(Formula, Vec<(ColumnId, DataType)>, Formula),
    Clear(ColumnId),
    Convert(ColumnId, DataType),
}

/// Reads batches of one part.
pub struct Rows {
    source: Source,
    schema: Arc<TableSchema>,
    mutations: Vec<Mutation>,
    /// Those of the mutation that is being applied, and otherwise today's.
    defaults: Defaults,
    group: usize,
    readers: HashMap<ColumnId, ChunkReader>,
    granules: Range<usize>,
    /// The batch's rows that are left, if any have gone.
    kept: Option<Vec<u32>>,
    len: usize,
    /// `None` for a column that has been cleared.
    loaded: HashMap<ColumnId, Option<(Column, DataType)>>,
    pub bytes_read: usize,
    /// Whether a pending mutation has met a row.
    pub has_changed: bool,
}

impl Rows {
    pub fn new(source: &Source, schema: &Arc<TableSchema>) -> Result<Rows> {
        Ok(Rows {
            mutations: Mutation::compile_all(&source.pending)?,
            source: source.clone(),
            schema: schema.clone(),
            defaults: Defaults::default(),
            group: 0,
            readers: HashMap::new(),
            granules: 0..0,
            kept: None,
            len: 0,
            loaded: HashMap::new(),
            bytes_read: 0,
            has_changed: false,
        })
    }

    /// Moves to some granules of a row group, and gives how many rows they store.
    pub fn seek(&mut self, group: usize, granules: Range<usize>) -> Result<usize> {
        if group != self.group {
            self.readers.clear();
        }
        let stored =
            self.source.part.index()?.groups[group].granule_rows[granules.clone()].iter().sum::<u32>() as usize;
        (self.group, self.granules, self.kept, self.len, self.bytes_read) = (group, granules, None, stored, 0);
        self.loaded.clear();

        let mut mutations = std::mem::take(&mut self.mutations);
        for mutation in &mut mutations {
            std::mem::swap(&mut self.defaults, &mut mutation.defaults);
            self.apply_all(&mut mutation.changes)?;
            std::mem::swap(&mut self.defaults, &mut mutation.defaults);
        }
        self.mutations = mutations;
        Ok(stored)
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn apply_all(&mut self, changes: &mut [Change]) -> Result<()> {
        for change in changes.iter_mut() {
            self.apply(change)?;
        }

        // A cleared column takes the default of this moment, as it would if the mutation were written now. That comes
        // last, since the members of a Nested structure take their lengths from each other.
        for change in changes {
            let Change::Clear(id) = *change else { continue };
            let Some(column) = self.defaults.assumed.iter().find(|column| column.id == id) else { continue };
            let data_type = column.data_type.clone();
            let values = self.column(id, &data_type)?;
            self.loaded.insert(id, Some((values, data_type)));
        }
        Ok(())
    }

    fn apply(&mut self, change: &mut Change) -> Result<()> {
        match change {
            Change::Delete(predicate) => {
                let spared: Vec<u8> =
                    truth(&self.evaluate(predicate)?.columns[0])?.iter().map(|&mark| u8::from(mark == 0)).collect();
                self.has_changed |= spared.contains(&0);
                self.keep(&spared);
            }
            Change::Update(predicate, targets, values) => {
                // The rows that it misses keep the default of this moment too, which only a rewrite can store.
                self.has_changed |= targets.iter().any(|(id, _)| self.source.part.find(*id).is_none());

                let hit = selected_rows(&truth(&self.evaluate(predicate)?.columns[0])?);
                let inputs = self.inputs(values)?.take(&hit);
                let mut picks: Vec<u32> = (0..self.len as u32).collect();
                hit.iter().zip(self.len as u32..).for_each(|(&row, new)| picks[row as usize] = new);
                let old =
                    targets.iter().map(|(id, data_type)| self.column(*id, data_type)).collect::<Result<Vec<_>>>()?;
                for (((id, data_type), old), new) in targets.iter().zip(old).zip(values.evaluator.evaluate(&inputs)?) {
                    self.loaded.insert(*id, Some((Column::concat(&[old, new])?.take(&picks), data_type.clone())));
                }
                self.has_changed |= !hit.is_empty();
            }
            Change::Clear(id) => {
                self.loaded.insert(*id, None);
                self.has_changed = true;
            }
            Change::Convert(id, data_type) => {
                let converted = self.column(*id, data_type)?;
                self.loaded.insert(*id, Some((converted, data_type.clone())));
                self.has_changed = true;
            }
        }
        Ok(())
    }

    /// Drops the rows where the predicate does not hold.
    pub fn filter(&mut self, predicate: &mut Formula) -> Result<()> {
        truth(&self.evaluate(predicate)?.columns[0]).map(|marks| self.keep(&marks))
    }

    fn keep(&mut self, marks: &[u8]) {
        if marks.contains(&0) {
            let rows = selected_rows(marks);
            self.loaded.values_mut().flatten().for_each(|(column, _)| *column = column.take(&rows));
            self.len = rows.len();
            self.kept = Some(
                self.kept.as_ref().map(|kept| rows.iter().map(|&row| kept[row as usize]).collect()).unwrap_or(rows),
            );
        }
    }

    fn inputs(&mut self, formula: &Formula) -> Result<Block> {
        Ok(Block::new(
            formula.inputs.iter().map(|(id, data_type)| self.column(*id, data_type)).collect::<Result<_>>()?,
            self.len,
        ))
    }

    pub fn evaluate(&mut self, formula: &mut Formula) -> Result<Block> {
        let inputs = self.inputs(formula)?;
        formula.evaluator.project(&inputs)
    }

    fn column(&mut self, id: ColumnId, wanted: &DataType) -> Result<Column> {
        let part = self.source.part.clone();
        let (column, data_type) = match (self.loaded.get(&id), part.find(id)) {
            _ if self.len == 0 => return Ok(Column::empty(wanted)),
            (Some(Some(loaded)), _) => loaded.clone(),
            (None, Some((position, data_type))) => {
                let group = &part.index()?.groups[self.group];
                let reader = self.readers.entry(id).or_default();
                let all = reader.read(
                    &part,
                    &group.chunks[position],
                    data_type,
                    &group.granule_rows,
                    self.granules.clone(),
                )?;
                self.bytes_read += all.byte_size();
                let loaded = (self.kept.as_ref().map(|kept| all.take(kept)).unwrap_or(all), data_type.clone());
                self.loaded.insert(id, Some(loaded.clone()));
                loaded
            }
            _ => self.absent(id, wanted)?,
        };
        cast(&column, &data_type, wanted, &self.defaults.zone)
    }

    /// The values of a column that the part does not store.
    fn absent(&mut self, id: ColumnId, wanted: &DataType) -> Result<(Column, DataType)> {
        let text = |text: &str| (Column::constant(&DataType::String, &text.into(), self.len), DataType::String);
        match id {
            PART_COLUMN => return Ok(text(&self.source.name)),
            PARTITION_ID_COLUMN => return Ok(text(&self.source.part.manifest.partition_id)),
            _ => {}
        }

        let definition = self.defaults.assumed.iter().find(|column| column.id == id).or(self.schema.column(id));
        let Some(default) = definition.and_then(|column| column.default.as_ref()) else {
            return Ok((Column::defaults(wanted, self.len), wanted.clone()));
        };
        let data_type = default.data_type.clone();
        let mut formula = match self.defaults.formulas.remove(&id) {
            Some(formula) => formula,
            None => Formula::new(std::slice::from_ref(default), &Settings::default())?,
        };

        let column = self.evaluate(&mut formula)?.columns.remove(0);
        self.defaults.formulas.insert(id, formula);
        Ok((column, data_type))
    }
}
