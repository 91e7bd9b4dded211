//! Writing parts.

use std::fs::File;
use std::hash::Hasher;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tally_exec::{Evaluator, QueryContext, in_parallel};
use tally_plan::{ColumnId, Expr, MergeRule, TableSchema};
use tally_types::sort::{SortOrder, run_starts, sorted_rows};
use tally_types::text::{Style, print_value};
use tally_types::{Block, Column, DataType, Error, Result, Settings, Value, bail, selected_rows};
use twox_hash::XxHash3_64;

use crate::ages;
use crate::fold::{Folder, OtherRows, age};
use crate::index::{Index, RowGroup, ranges};
use crate::parquet::{ChunkPlace, MAGIC, encode_chunk, footer};
use crate::part::{DATA_FILE, Manifest, Span, StoredColumn, partition_id};
use crate::projection::RollupWriter;
use crate::skip_index::NoteWriter;
use crate::ttl::{DeadlineWriter, Expiry};

/// A row group shares its dictionaries, so a large one lets more strings repeat; it is also what a writer holds.
const GROUP_ROWS: usize = 1 << 21;
const GROUP_BYTES: usize = 128 << 20;

/// Below this, threads cost more than they save.
const PARALLEL_FROM_ROWS: usize = 32 * 1024;

/// More is a sign of a partition key that is far too fine.
const MAX_PARTITIONS_PER_WRITE: usize = 1000;

/// Evaluates expressions over column ids against blocks whose columns are `layout`. Keys never depend on a session.
pub(crate) fn evaluator(exprs: &[Expr], layout: &[usize]) -> Result<Evaluator> {
    let mut exprs = exprs.to_vec();
    for expr in &mut exprs {
        // A column that is not in the layout gets a position that no block has, so reading it is an error.
        expr.renumber(&|id| layout.iter().position(|known| *known == id).unwrap_or(usize::MAX));
    }
    Evaluator::new(&exprs, &Settings::default())
}

pub(crate) fn column_ids(schema: &TableSchema) -> Vec<usize> {
    schema.columns.iter().map(|column| column.id).collect()
}

/// `work(0)` to `work(count - 1)`, shared out over the cores if there are enough rows.
fn map_in_parallel<T: Send>(count: usize, rows: usize, work: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    if rows < PARALLEL_FROM_ROWS {
        return (0..count).map(work).collect();
    }

    // Each thread takes the next index until none is left.
    let next = AtomicUsize::new(0);
    let share = |()| {
        let mut results = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            if index >= count {
                return Ok(results);
            }
            results.push((index, work(index)?));
        }
    };
    let ctx = QueryContext::standalone(Settings::default());
    let shares = in_parallel(vec![(); ctx.settings.threads().min(count)], &ctx, share)?;

    let mut results: Vec<(usize, T)> = shares.into_iter().flatten().collect();
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// [`write_within`] no memory budget.
pub fn write(
    schema: &TableSchema,
    blocks: &[Block],
    fold: bool,
    new_dir: &mut dyn FnMut() -> PathBuf,
) -> Result<Vec<PathBuf>> {
    write_within(&QueryContext::standalone(Settings::default()), schema, blocks, fold, new_dir)
}

/// Writes whole rows as one part for each partition, each in a new folder. With `fold`, the merge rule applies first,
/// and may leave nothing. The parts must be given consecutive block numbers, in their order. Projections are
/// built within the memory of `ctx`.
pub fn write_within(
    ctx: &Arc<QueryContext>,
    schema: &TableSchema,
    blocks: &[Block],
    fold: bool,
    new_dir: &mut dyn FnMut() -> PathBuf,
) -> Result<Vec<PathBuf>> {
    if blocks.iter().all(Block::is_empty) {
        return Ok(Vec::new());
    }
    let sorted = SortedRows::new(schema, blocks)?;
    let layout = [&column_ids(schema)[..], &sorted.ages].concat();

    // As in ClickHouse, sums and states without a key are left for a merge to fold.
    let is_keyless = schema.order_by.is_empty() && matches!(schema.merge_rule, MergeRule::Fold(_));
    let fold = fold && !is_keyless;
    let shared_keys = match schema.merge_rule {
        MergeRule::Collapsing { sign } if fold && !sorted.ages.is_empty() => {
            schema.position(sign).map(|sign| sorted.keys_in_several_partitions(sign, layout.len()))
        }
        _ => None,
    };

    let mut dirs = Vec::new();
    for range in &sorted.partitions {
        let mut rows = sorted.rows.slice(range.clone());
        if fold {
            let others = OtherRows::sorted(Box::new(shared_keys.clone().into_iter().map(Ok)));
            rows = Folder::new(schema, &layout, false)?.among(others).fold_whole(&rows)?;
        }
        if rows.is_empty() {
            continue;
        }

        let dir = new_dir();
        let mut writer = PartWriter::create(schema, &sorted.ages, &dir)?;
        writer.rollups = RollupWriter::all(schema, &[], &dir, ctx)?;
        if !sorted.ages.is_empty() {
            writer.earlier_siblings = dirs.len() as u64;
        }
        writer.push(&rows)?;

        let members = sorted.partition_keys.iter().zip(&schema.partition_by);
        let key: Vec<_> = members.map(|(column, expr)| (column.value(range.start), expr.data_type.clone())).collect();
        writer.finish(partition_id(&key), describe(&key), key.into_iter().map(|(value, _)| value).collect())?;
        dirs.push(dir);
    }
    Ok(dirs)
}

/// An insert's rows by partition, and in each by sorting key.
struct SortedRows {
    /// The table's columns, the `ages`, and the sorting key.
    rows: Block,
    /// The columns with each row's number in the insert, where its partitions may share keys.
    ages: Vec<ColumnId>,
    partition_keys: Vec<Column>,
    partitions: Vec<Range<usize>>,
}

impl SortedRows {
    fn new(schema: &TableSchema, blocks: &[Block]) -> Result<SortedRows> {
        let count = blocks.iter().map(|block| block.rows).sum();
        let width = schema.columns.len();
        let concat = |index| {
            Column::concat(&blocks.iter().map(|block| block.column(index).cloned()).collect::<Result<Vec<_>>>()?)
        };
        let given = Block::new(map_in_parallel(width, count, concat)?, count);

        let key_exprs = [&schema.partition_by[..], &schema.order_by].concat();
        let keys = evaluator(&key_exprs, &column_ids(schema))?.evaluate(&given)?;
        let order = sorted_rows(&keys, &vec![SortOrder::default(); keys.len()], count);
        let mut columns = [given.columns, keys].concat();
        if !order.is_sorted() {
            columns = map_in_parallel(columns.len(), count, |index| Ok(columns[index].take(&order)))?;
        }

        let partition_keys: Vec<Column> = columns.drain(width..width + schema.partition_by.len()).collect();
        let starts = selected_rows(&run_starts(&partition_keys, count));
        if starts.len() > MAX_PARTITIONS_PER_WRITE {
            bail!(
                TOO_MANY_PARTS,
                "One insert touches {} partitions, over the limit of {MAX_PARTITIONS_PER_WRITE}; use a coarser PARTITION BY",
                starts.len()
            );
        }
        let ends = starts[1..].iter().map(|&start| start as usize).chain([count]);
        let partitions: Vec<_> = starts.iter().zip(ends).map(|(&start, end)| start as usize..end).collect();

        // The block number is not known until the parts commit, and is the same for all their rows.
        let is_row_number = |id: &ColumnId| partitions.len() > 1 && [age::ROW, age::LAST_ROW].contains(id);
        let ages: Vec<ColumnId> = age::columns(schema).iter().copied().filter(is_row_number).collect();
        for _ in &ages {
            columns.insert(width, order.iter().map(|&row| u64::from(row)).collect::<Vec<_>>().into());
        }
        Ok(SortedRows { rows: Block::new(columns, count), ages, partition_keys, partitions })
    }

    /// The column at `sign` and the sorting key, sorted, for the keys that have rows in more than one partition.
    fn keys_in_several_partitions(&self, sign: usize, first_key: usize) -> Block {
        let key = &self.rows.columns[first_key..];
        let order = sorted_rows(key, &vec![SortOrder::default(); key.len()], self.rows.rows);
        let by_key = Block::new([&self.rows.columns[sign..=sign], key].concat(), self.rows.rows).take(&order);

        let starts = run_starts(&by_key.columns[1..], by_key.rows);
        let partition_of = |row: usize| self.partitions.partition_point(|range| range.end <= order[row] as usize);
        let is_shared = |row: usize| starts[row] == 0 && partition_of(row) != partition_of(row - 1);
        by_key.filter(&(0..by_key.rows).map(|row| u8::from(is_shared(row))).collect::<Vec<_>>())
    }
}

/// A partition key's value, as `system.parts` shows it.
fn describe(key: &[(Value, DataType)]) -> String {
    match key {
        [] => "tuple()".into(),
        [(value, data_type)] => print_value(value, data_type, Style::Plain),
        _ => {
            let members: Vec<String> =
                key.iter().map(|(value, data_type)| print_value(value, data_type, Style::Quoted)).collect();
            format!("({})", members.join(","))
        }
    }
}

/// Streams sorted rows into a part, holding one row group.
pub(crate) struct PartWriter {
    dir: PathBuf,
    file: BufWriter<File>,
    written_bytes: usize,
    hasher: XxHash3_64,
    table: tally_plan::TableId,
    columns: Vec<StoredColumn>,
    /// See [`Manifest::earlier_siblings`].
    earlier_siblings: u64,
    /// For each column, whether all its strings so far are text.
    is_text: Vec<bool>,
    granule_rows: usize,
    /// The rows of the next row group.
    pending: Vec<Block>,
    pending_rows: usize,
    pending_bytes: usize,
    index: Index,
    /// Computes the expressions whose ranges the index keeps.
    ranged: Evaluator,
    /// For each row group, the lowest and the highest values of its granules.
    lows: Vec<Block>,
    highs: Vec<Block>,
    skip_indexes: Vec<NoteWriter>,
    deadlines: Vec<DeadlineWriter>,
    /// The projections to build. There are none unless they are set before the first row.
    pub rollups: Vec<RollupWriter>,
    /// For each row group, its number of rows and where its columns lie.
    places: Vec<(usize, Vec<ChunkPlace>)>,
}

impl PartWriter {
    /// Makes the folder and starts the data file. `ages` are the columns of ages that the rows will have.
    pub fn create(schema: &TableSchema, ages: &[ColumnId], dir: &Path) -> Result<Self> {
        std::fs::create_dir_all(dir)?;
        let stored = |column: &tally_plan::ColumnDef| StoredColumn {
            id: column.id,
            name: column.name.clone(),
            data_type: column.data_type.clone(),
        };
        let index = Index::new(schema);

        let mut writer = PartWriter {
            dir: dir.into(),
            file: BufWriter::with_capacity(64 << 10, File::create_new(dir.join(DATA_FILE))?),
            written_bytes: 0,
            hasher: XxHash3_64::new(),
            table: schema.id,
            columns: schema.columns.iter().map(stored).chain(ages.iter().map(|&id| ages::stored(id))).collect(),
            earlier_siblings: 0,
            is_text: vec![true; schema.columns.len() + ages.len()],
            granule_rows: (schema.index_granularity as usize).clamp(1, GROUP_ROWS),
            pending: Vec::new(),
            pending_rows: 0,
            pending_bytes: 0,
            ranged: evaluator(&index.ranged, &column_ids(schema))?,
            index,
            lows: Vec::new(),
            highs: Vec::new(),
            skip_indexes: NoteWriter::all(schema)?,
            deadlines: DeadlineWriter::all(schema)?,
            rollups: Vec::new(),
            places: Vec::new(),
        };
        writer.append(MAGIC)?;
        Ok(writer)
    }

    /// Says that these rules have been applied to the rows that will be pushed.
    pub fn note_applied(&mut self, expiry: &Expiry) {
        for writer in &mut self.deadlines {
            writer.note_applied(expiry);
        }
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.write(bytes);
        self.written_bytes += bytes.len();
        Ok(self.file.write_all(bytes)?)
    }

    /// Takes blocks that begin with the table's columns and the ages.
    pub fn push(&mut self, block: &Block) -> Result<()> {
        let mut rest = Block::new(block.columns[..self.columns.len()].to_vec(), block.rows);
        while !rest.is_empty() {
            // Fill the row group up to whichever of its limits comes first.
            let row_bytes = rest.byte_size().div_ceil(rest.rows).max(1);
            let room = (GROUP_ROWS - self.pending_rows).min((GROUP_BYTES - self.pending_bytes).div_ceil(row_bytes));
            let taken = room.min(rest.rows);

            self.pending.push(rest.slice(0..taken));
            self.pending_rows += taken;
            self.pending_bytes += taken * row_bytes;
            rest = rest.slice(taken..rest.rows);

            if taken == room {
                self.flush_group()?;
            }
        }
        Ok(())
    }

    /// Ends the row group early, if it has rows.
    pub fn end_group(&mut self) -> Result<()> {
        if self.pending_rows > 0 { self.flush_group() } else { Ok(()) }
    }

    /// Writes the pending rows as one row group.
    fn flush_group(&mut self) -> Result<()> {
        let blocks = std::mem::take(&mut self.pending);
        let rows = std::mem::take(&mut self.pending_rows);
        debug_assert!(rows > 0, "a row group has rows");
        self.pending_bytes = 0;
        let granules: Vec<Range<usize>> =
            (0..rows).step_by(self.granule_rows).map(|start| start..rows.min(start + self.granule_rows)).collect();

        let encode = |index: usize| {
            let column = Column::concat(&blocks.iter().map(|block| block.columns[index].clone()).collect::<Vec<_>>())?;
            Ok((encode_chunk(&column, &self.columns[index].data_type, &granules)?, column))
        };
        let (encoded, columns): (Vec<_>, Vec<_>) =
            map_in_parallel(self.columns.len(), rows, encode)?.into_iter().unzip();

        // Note each granule's ranges, by which scans skip it.
        let group = Block::new(columns, rows);
        let ranged = self.ranged.evaluate(&group)?;
        let (lows, highs) =
            map_in_parallel(ranged.len(), rows, |index| Ok(ranges(&ranged[index], &granules)))?.into_iter().unzip();
        self.lows.push(Block::new(lows, granules.len()));
        self.highs.push(Block::new(highs, granules.len()));
        for writer in &mut self.deadlines {
            writer.push(&group)?;
        }

        let mut chunks = Vec::new();
        let mut places = Vec::new();
        for (index, mut encoded) in encoded.into_iter().enumerate() {
            let offset = self.written_bytes;
            self.append(&encoded.bytes)?;
            self.is_text[index] &= encoded.is_text;

            // The encoder counted its pages' offsets from the start of the chunk.
            for page in encoded.chunk.dictionary.iter_mut().chain(&mut encoded.chunk.pages) {
                let Span(page_offset, ..) = &mut page.0;
                *page_offset += offset as u64;
            }
            places.push(ChunkPlace {
                offset,
                dictionary_bytes: encoded.dictionary_bytes,
                stored_bytes: encoded.bytes.len(),
                raw_bytes: encoded.raw_bytes,
                is_compressed: encoded.is_compressed,
            });
            chunks.push(encoded.chunk);
        }

        let granule_rows = granules.iter().map(|granule| granule.len() as u32).collect();
        self.index.groups.push(RowGroup { granule_rows, chunks });
        self.places.push((rows, places));
        for rollup in &mut self.rollups {
            rollup.push(&group)?;
        }
        self.write_notes(&group, &granules)
    }

    /// Writes what the skip indexes note of a row group, just after it.
    fn write_notes(&mut self, group: &Block, granules: &[Range<usize>]) -> Result<()> {
        let summarise = |index: usize| self.skip_indexes[index].summarise(group, granules);
        for (index, notes) in map_in_parallel(self.skip_indexes.len(), group.rows, summarise)?.into_iter().enumerate() {
            let offset = self.written_bytes;
            self.append(&notes.bytes)?;
            self.skip_indexes[index].place(notes, offset);
        }
        Ok(())
    }

    /// Ends the data file and writes the manifest. At least one row must have been pushed.
    pub fn finish(mut self, partition_id: String, partition: String, partition_values: Vec<Value>) -> Result<()> {
        self.end_group()?;
        for rollup in std::mem::take(&mut self.rollups) {
            let stored = rollup.finish(self.written_bytes, &mut |bytes| self.append(bytes))?;
            self.index.rollups.extend(stored);
        }

        // The index lies between the last row group and Parquet's footer, where other readers do not look.
        self.index.lows = Block::concat(&self.lows)?;
        self.index.highs = Block::concat(&self.highs)?;
        self.index.summaries = self.skip_indexes.drain(..).map(NoteWriter::finish).collect();
        let index_bytes = rmp_serde::to_vec_named(&self.index).map_err(Error::internal)?;
        let index = Span::of(self.written_bytes, &index_bytes);
        self.append(&index_bytes)?;
        self.append(&footer(&self.columns, &self.is_text, &self.places))?;
        self.file.flush()?;

        let rows = self.places.iter().map(|(rows, _)| *rows as u64).sum();
        let bytes = self.written_bytes as u64;
        let (age_columns, columns) = self.columns.into_iter().partition(|column| age::is_age(column.id));
        Manifest {
            rows,
            bytes,
            checksum: self.hasher.finish(),
            partition_id,
            partition,
            partition_values,
            columns,
            age_columns,
            table: Some(self.table),
            earlier_siblings: self.earlier_siblings,
            deadlines: self.deadlines.into_iter().map(DeadlineWriter::finish).collect(),
            index,
        }
        .save(&self.dir)
    }
}
