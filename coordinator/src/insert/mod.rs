//! INSERT: rows are completed (`filler`), split over the shards (`routing`), passed through the materialized views
//! (`target`), and committed under one token (`digest`).
//!
//! Rows stream through. Only an insert of one batch is held whole, which lets it be planned again if a table changes
//! under it.

mod constraints;
mod digest;
mod filler;
mod function;
mod routing;
mod target;

use std::io::{Cursor, Read};

use digest::Digest;
pub(crate) use filler::{Filler, overlay};
use routing::Router;
use tally_cluster::{InsertOptions, REPLAN, Token, UniqueId};
use tally_exec::{Counts, QueryContext, Stream};
use tally_formats::InputBlock as Batch;
use tally_planner::Destination;
use tally_sql::ast::{Insert, InsertSource};
use tally_types::{Block, DataType, DeduplicateInsertMode, Error, Result, Schema, Settings, bail};
use target::{Target, Writer};
pub(crate) use target::{check_feeding, check_insertable, plan_feeding};

use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::request::BlockSource;
use crate::sql_functions;
use crate::table::{Binder, Kind, Table, field_of, fields_by_position, is_ephemeral, is_ordinary};

/// Part of the placement of keyless rows, which a retry must repeat: never change it.
const BATCH_ROWS: usize = 65_536;
const MOST_PLANS: usize = 20;

/// The bytes in which an INSERT's data lies.
pub(crate) struct InsertData {
    /// The whole statement, after which the data may begin.
    pub text: Vec<u8>,
    pub more: Option<Box<dyn Read + Send>>,
    /// Where the rows come from instead, if the client sends them typed.
    pub blocks: Option<Box<dyn BlockSource>>,
}

/// Rows on their way into a table.
pub(crate) struct Input<'a> {
    /// Columns of the table, in the types that the rows come in.
    pub fields: Schema,
    pub batches: Box<dyn Iterator<Item = Result<Batch>> + 'a>,
    /// Whether a retry gives the rows in the same order.
    pub is_ordered: bool,
    pub feeds_views: bool,
}

impl Input<'_> {
    /// The result of a query.
    pub fn selected(fields: Schema, rows: Stream) -> Self {
        let batches = Box::new(rows.map(|block| Ok(Batch { block: block?, omitted: Vec::new() })));
        Input { fields, batches, is_ordered: false, feeds_views: true }
    }
}

impl<'a> Input<'a> {
    /// The blocks that a client sends once it has been told which columns to give.
    fn typed(fields: Schema, table: &Table, mut source: Box<dyn BlockSource>, settings: &'a Settings) -> Result<Self> {
        source.start(&fields, &table.create.columns)?;

        let wanted = fields.clone();
        let batches = std::iter::from_fn(move || source.next_block(&wanted, settings).transpose()).fuse();
        Ok(Input { fields, batches: Box::new(batches), is_ordered: true, feeds_views: true })
    }
}

/// An insert whose first batches have been read.
struct Attempt<'a> {
    input: Input<'a>,
    head: Vec<Batch>,
    /// The head is all there is.
    is_whole: bool,
    /// Once shards may have stored it under an automatic token, the next plan must use that again.
    automatic_token: Option<String>,
    /// An earlier plan has added its rows to the progress.
    is_counted: bool,
}

pub(crate) fn insert(env: &Environment, insert: Insert, data: InsertData) -> Result<()> {
    let temporary = match &insert.function_args {
        Some(args) => Some((function::table(env, &insert, args)?, Vec::new())),
        None => env.session.temporary(&insert.table),
    };
    let table = match &temporary {
        Some((table, _)) => table.clone(),
        None => env.catalog.table(&insert.table)?,
    };
    let fields = listed_fields(&env.ctx.settings, &table, &insert.columns)?;

    let runner = QueryRunner::new(env);
    let evaluate = |text: &[u8], target: &DataType| {
        runner.stored_constant(&sql_functions::expanded(&env.catalog.snapshot, tally_sql::parse_expr(text)?)?, target)
    };
    let input = match &insert.source {
        InsertSource::Select(query) => {
            let (plan, results) = runner.plan_stored(query, Destination::ByPosition(&fields))?;
            Input::selected(fields_by_position(&fields, &results)?, runner.open(plan)?.into_stream().0)
        }
        InsertSource::Data { .. } if let Some(source) = data.blocks => {
            Input::typed(fields, &table, source, &env.ctx.settings)?
        }
        InsertSource::Data { format, offset } => {
            let mut inline = Cursor::new(data.text);
            inline.set_position(*offset as u64);
            let bytes = Box::new(inline.chain(data.more.unwrap_or_else(|| Box::new(std::io::empty()))));
            let reader = tally_formats::read(format, bytes, &fields, &env.ctx.settings, &evaluate)?;
            Input { fields, batches: Box::new(reader), is_ordered: true, feeds_views: true }
        }
    };

    match temporary {
        Some((table, _)) if insert.function_args.is_some() => gather_rows(env, &table, input).map(drop),
        Some((table, blocks)) => {
            let blocks = [blocks, gather_rows(env, &table, input)?].concat();
            env.session.replace_temporary(table, blocks)
        }
        None => write_rows(env, &table, input),
    }
}

/// The columns that an INSERT gives: those that it names, or else all the ordinary ones.
fn listed_fields(settings: &Settings, table: &Table, names: &[String]) -> Result<Schema> {
    let mut fields = if names.is_empty() { table.ordinary_fields() } else { Vec::new() };
    for name in names {
        let column = table.column(name)?;
        if !is_ordinary(column) && !is_ephemeral(column) {
            bail!(ILLEGAL_COLUMN, "Column {name} is always computed, so an INSERT cannot give it");
        }
        if fields.iter().any(|field| field.name == *name) {
            bail!(DUPLICATE_COLUMN, "Column {name} is listed twice");
        }
        fields.push(field_of(column));
    }

    let is_given = |name: &str| fields.iter().any(|field| field.name == name);
    let mut lacking = table.create.columns.iter().filter(|column| column.default.is_none() && !is_given(&column.name));
    if settings.strict_insert_defaults
        && let Some(column) = lacking.next()
    {
        bail!(THERE_IS_NO_COLUMN, "Column {} has no DEFAULT, and strict_insert_defaults is on", column.name);
    }
    Ok(fields)
}

/// Stores rows in a table of the catalog, and all that its views make of them.
pub(crate) fn write_rows(env: &Environment, table: &Table, mut input: Input) -> Result<()> {
    let mut head = Vec::new();
    let mut rows = 0;
    while rows <= BATCH_ROWS {
        env.ctx.check()?;
        let Some(batch) = input.batches.next().transpose()? else { break };
        rows += batch.block.rows;
        if !batch.block.is_empty() {
            head.push(batch);
        }
    }
    let mut attempt = Attempt { input, head, is_whole: rows <= BATCH_ROWS, automatic_token: None, is_counted: false };

    let mut current = env.clone();
    for _ in 0..MOST_PLANS {
        match try_write(&current, current.catalog.table_by_id(table.entry.id)?, &mut attempt) {
            Err(error) if error.code == REPLAN && attempt.is_whole => current = env.refreshed()?,
            Err(error) if error.code == REPLAN => return Err(changed_meanwhile(error)),
            outcome => return outcome,
        }
        attempt.is_counted = true;
    }
    Err(changed_meanwhile(Error::new(REPLAN, "It keeps changing")))
}

/// Plans an insert under one version of the catalog, writes its rows and commits them.
fn try_write(env: &Environment, table: Table, attempt: &mut Attempt) -> Result<()> {
    let Attempt { input, head, is_whole, automatic_token, is_counted } = attempt;
    let settings = &env.ctx.settings;
    let (passed, stored) = env.catalog.write_path(table.clone())?;
    let mut target = Target::new(env, table, &input.fields, input.feeds_views)?;
    let unsteady = target.filler.unsteady_columns(head);

    // Decide how shards will know a repeat of this insert.
    let given_token = Some(settings.insert_deduplication_token.clone()).filter(|text| !text.is_empty());
    let drops_repeats = stored.create.engine.as_ref().is_some_and(crate::table::drops_repeated_inserts);
    // Equal input is not a repeat if defaults such as now() make other rows of it.
    let may_deduplicate = settings.insert_deduplicate && settings.deduplicate_insert != DeduplicateInsertMode::Disable;
    let by_content = drops_repeats && may_deduplicate && unsteady.is_empty() && input.feeds_views;
    let known_token = given_token.as_deref().or(automatic_token.as_deref());
    let shard_count = env.cluster.shard_count_for(&env.catalog.snapshot, stored.entry.id, known_token)?;

    // A token is stored with a digest of its rows. One batch over several shards may get a token further down.
    let needs_digest = known_token.is_some() || by_content || (*is_whole && shard_count > 1);
    let mut digest = needs_digest.then(|| Digest::new(&input.fields));
    if let Some(digest) = &mut digest {
        for batch in head.iter() {
            digest.add(&batch.block);
        }
    }

    let keyless = routing::keyless(head, digest.as_ref().filter(|_| *is_whole), input.is_ordered);
    let mut router = Router::new(env, &passed, &stored, shard_count, &unsteady, keyless)?;
    let options = InsertOptions { tables: target.table_ids(), shard_count, is_placed: router.is_placed };
    let mut writer = Writer::new(env.cluster.insert(&env.catalog.snapshot, options, &env.ctx));

    let mut write_batch = |batch: &Batch| -> Result<()> {
        env.ctx.check()?;
        let block = target.filler.fill(&QueryRunner::new(env), batch)?;
        if !*is_counted {
            record_written(&env.ctx, &block);
        }
        for (shard, rows) in router.split(&batch.block, block)? {
            target.write(env, &mut writer, shard, rows)?;
        }
        Ok(())
    };

    // The head is kept for another plan only if it is the whole insert.
    for batch in head.iter() {
        write_batch(batch)?;
    }
    if !*is_whole {
        head.clear();
        for batch in &mut input.batches {
            let batch = batch?;
            if let Some(digest) = &mut digest {
                digest.add(&batch.block);
            }
            write_batch(&batch)?;
        }
    }
    target.finish(env, &mut writer)?;

    // Some shards may commit while others ask for a new plan. A token keeps the first from counting it twice.
    if *is_whole && writer.shards.len() > 1 {
        automatic_token.get_or_insert_with(|| UniqueId::generate().to_string());
    }
    let content = digest.as_ref().filter(|_| by_content).map(Digest::token);
    let text = given_token.or(content).or(automatic_token.clone());
    let token = text.zip(digest).map(|(text, digest)| Token { text, digest: digest.short() });

    let is_new = writer.shards.is_empty() || writer.insert.commit(token)?;
    if is_new {
        metrics::counter!("tallyhouse_inserted_rows_total").increment(writer.rows);
    } else {
        metrics::counter!("tallyhouse_duplicate_inserts_total").increment(1);
    }
    Ok(())
}

fn changed_meanwhile(cause: Error) -> Error {
    cause.context("A table or its views changed during the insert. Send it again, with the same token if it has one")
}

/// Reads an insert's rows into memory, as whole rows of a temporary table.
pub(crate) fn gather_rows(env: &Environment, table: &Table, input: Input) -> Result<Vec<Block>> {
    let mut filler = Filler::new(&QueryRunner::new(env), table, &input.fields)?;
    let mut held = env.ctx.memory.reserve();

    let mut blocks = Vec::new();
    for batch in input.batches {
        env.ctx.check()?;
        let block = filler.fill(&QueryRunner::new(env), &batch?)?.flatten();
        record_written(&env.ctx, &block);
        if table.kind() != Kind::Null {
            held.grow(block.byte_size())?;
            blocks.push(block);
        }
    }
    Ok(blocks)
}

fn record_written(ctx: &QueryContext, block: &Block) {
    let counts =
        Counts { written_rows: block.rows as u64, written_bytes: block.byte_size() as u64, ..Counts::default() };
    ctx.add_progress(&counts);
}
