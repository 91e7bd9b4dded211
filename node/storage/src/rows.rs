//! A batch of a part's rows as the table has them today: with defaults for columns added since, in today's types,
//! and with pending mutations applied. A column is read only when first asked for, so filters save the rest.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use tally_exec::Evaluator;
use tally_functions::{cast, truth};
use tally_plan::{ColumnDef, ColumnId, Expr, MutationCommand, PART_COLUMN, PARTITION_ID_COLUMN, TableSchema};
use tally_types::{Block, Buffer, Column, DataType, Result, Settings, TimeZone, selected_rows};

use crate::Source;
use crate::hints::drop_hints;
use crate::parquet::ChunkReader;

/// Expressions over column ids, ready to run.
#[derive(Clone)]
pub struct Formula {
    /// The column at each position of the evaluator's input, and the type that it is wanted in.
    inputs: Vec<(ColumnId, DataType)>,
    evaluator: Evaluator,
}

impl Formula {
    pub fn new(exprs: &[Expr], settings: &Settings) -> Result<Formula> {
        // Number the columns in the order that the expressions first use them.
        let inputs = std::cell::RefCell::new(Vec::new());
        let by_position = |id, data_type: &DataType| {
            let mut inputs = inputs.borrow_mut();
            let input = (id, data_type.clone());
            let position = inputs.iter().position(|known| *known == input).unwrap_or(inputs.len());
            if position == inputs.len() {
                inputs.push(input);
            }
            Expr::column(position, data_type.clone())
        };

        let mut exprs = exprs.to_vec();
        for expr in &mut exprs {
            drop_hints(expr);
            expr.substitute(&by_position);
        }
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
                MutationCommand::Assume { zone, columns, .. } => {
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

/// One compiled [`MutationCommand`].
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
    /// The row group of the batch.
    group: usize,
    readers: HashMap<ColumnId, ChunkReader>,
    granules: Range<usize>,
    /// The batch's rows that are left, if any have gone.
    kept: Option<Vec<u32>>,
    /// How many rows are left.
    len: usize,
    /// `None` for a column that has been cleared.
    loaded: HashMap<ColumnId, Option<(Column, DataType)>>,
    /// The decoded size of the columns read for this batch.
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

        let granule_rows = &self.source.part.index()?.groups[group].granule_rows;
        let stored = granule_rows[granules.clone()].iter().sum::<u32>() as usize;
        self.group = group;
        self.granules = granules;
        self.kept = None;
        self.len = stored;
        self.bytes_read = 0;
        self.loaded.clear();

        // Each mutation sees the defaults that it was written against.
        let mut mutations = std::mem::take(&mut self.mutations);
        for mutation in &mut mutations {
            std::mem::swap(&mut self.defaults, &mut mutation.defaults);
            self.apply_all(&mut mutation.changes)?;
            std::mem::swap(&mut self.defaults, &mut mutation.defaults);
        }
        self.mutations = mutations;
        Ok(stored)
    }

    /// Whether mutations and filters have left no row of the batch.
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
                let spared: Vec<u8> = self.marks(predicate)?.iter().map(|&mark| u8::from(mark == 0)).collect();
                self.has_changed |= spared.contains(&0);
                self.keep(&spared);
            }
            Change::Update(predicate, targets, values) => self.update(predicate, targets, values)?,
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

    /// Gives each target its new value in the rows where the predicate holds.
    fn update(
        &mut self,
        predicate: &mut Formula,
        targets: &[(ColumnId, DataType)],
        values: &mut Formula,
    ) -> Result<()> {
        // The rows that it misses keep the default of this moment too, which only a rewrite can store.
        self.has_changed |= targets.iter().any(|(id, _)| self.source.part.find(*id).is_none());

        // New values are computed only for the rows that are hit, and all from the old values.
        let hit = selected_rows(&self.marks(predicate)?);
        let inputs = self.inputs(values)?.take(&hit);
        let old = targets.iter().map(|(id, data_type)| self.column(*id, data_type)).collect::<Result<Vec<_>>>()?;
        let new = values.evaluator.evaluate(&inputs)?;
        debug_assert_eq!(new.len(), targets.len(), "each target has one value");

        // With the new values after the old ones, each row picks its own.
        let mut picks: Vec<u32> = (0..self.len as u32).collect();
        for (&row, position) in hit.iter().zip(self.len as u32..) {
            picks[row as usize] = position;
        }
        for (((id, data_type), old), new) in targets.iter().zip(old).zip(new) {
            let updated = Column::concat(&[old, new])?.take(&picks);
            self.loaded.insert(*id, Some((updated, data_type.clone())));
        }

        self.has_changed |= !hit.is_empty();
        Ok(())
    }

    /// Drops the rows where the predicate does not hold.
    pub fn filter(&mut self, predicate: &mut Formula) -> Result<()> {
        let marks = self.marks(predicate)?;
        self.keep(&marks);
        Ok(())
    }

    /// A mark that is not zero for each row where the predicate holds.
    fn marks(&mut self, predicate: &mut Formula) -> Result<Buffer<u8>> {
        truth(&self.evaluate(predicate)?.columns[0])
    }

    /// Drops the rows whose mark is zero, from the columns already read and from those still to be.
    fn keep(&mut self, marks: &[u8]) {
        debug_assert_eq!(marks.len(), self.len, "each row has a mark");
        if !marks.contains(&0) {
            return;
        }

        let rows = selected_rows(marks);
        for (column, _) in self.loaded.values_mut().flatten() {
            *column = column.take(&rows);
        }
        self.len = rows.len();
        self.kept = Some(match &self.kept {
            Some(kept) => rows.iter().map(|&row| kept[row as usize]).collect(),
            None => rows,
        });
    }

    /// The columns that a formula reads.
    fn inputs(&mut self, formula: &Formula) -> Result<Block> {
        let columns =
            formula.inputs.iter().map(|(id, data_type)| self.column(*id, data_type)).collect::<Result<_>>()?;
        Ok(Block::new(columns, self.len))
    }

    /// A formula's values at the rows that are left.
    pub fn evaluate(&mut self, formula: &mut Formula) -> Result<Block> {
        let inputs = self.inputs(formula)?;
        formula.evaluator.project(&inputs)
    }

    /// One column at the rows that are left, converted to the type `wanted`.
    fn column(&mut self, id: ColumnId, wanted: &DataType) -> Result<Column> {
        if self.len == 0 {
            return Ok(Column::empty(wanted));
        }

        let part = self.source.part.clone();
        let (column, data_type) = match (self.loaded.get(&id), part.find(id)) {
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

                let column = match &self.kept {
                    Some(kept) => all.take(kept),
                    None => all,
                };
                let loaded = (column, data_type.clone());
                self.loaded.insert(id, Some(loaded.clone()));
                loaded
            }
            // It has been cleared, or the part is older than the column.
            (Some(None), _) | (None, None) => self.absent(id, wanted)?,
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

        // The formula leaves its cache while it runs, since it may need other absent columns.
        let mut formula = match self.defaults.formulas.remove(&id) {
            Some(formula) => formula,
            None => Formula::new(std::slice::from_ref(default), &Settings::default())?,
        };

        let column = self.evaluate(&mut formula)?.columns.remove(0);
        self.defaults.formulas.insert(id, formula);
        Ok((column, data_type))
    }
}
