//! What an interface hands to the coordinator, and how it gets the answer.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use tally_exec::{Cancellation, Counts, Progress};
use tally_formats::InputBlock;
use tally_sql::ast::ColumnDecl;
use tally_types::{Block, Field, Result, Schema, Settings};

/// One statement and all that comes with it.
#[derive(Default)]
pub struct Request {
    /// The whole statement. An INSERT's data may begin here.
    pub query: Vec<u8>,
    /// An INSERT's data, or the rest of it. Other statements leave it unread.
    pub input: Option<Box<dyn Read + Send>>,
    /// An INSERT's rows as typed blocks, in place of its data and whatever format it names.
    pub blocks: Option<Box<dyn BlockSource>>,
    /// Made up if empty.
    pub query_id: String,
    /// The W3C header, if the client traces its calls.
    pub traceparent: Option<String>,
    /// For this statement alone. Its own SETTINGS clause overrides them.
    pub settings: Vec<(String, String)>,
    /// For this statement alone, instead of the session's.
    pub database: Option<String>,
    /// The values of `{name:Type}`, as TabSeparated would hold them.
    pub parameters: BTreeMap<String, String>,
    pub external_tables: Vec<ExternalTable>,
    /// The output format of a statement that names none. TabSeparated if absent.
    pub default_format: Option<String>,
    /// The client formats the result itself, so FORMAT may name one that we lack.
    pub is_formatted_by_client: bool,
    /// Refuse statements that write, whatever the session's role.
    pub read_only: bool,
    pub handle: QueryHandle,
}

impl Request {
    pub fn new(query: impl Into<Vec<u8>>) -> Self {
        Request { query: query.into(), ..Request::default() }
    }
}

/// A client that sends an INSERT's rows once it has been told their types.
pub trait BlockSource: Send {
    /// Asks for rows of `fields`. `columns` are all those of the table, for a client that computes defaults itself.
    fn start(&mut self, fields: &[Field], columns: &[ColumnDecl]) -> Result<()>;
    /// The next rows, brought to `fields`, or `None` once the client has said that there are no more.
    fn next_block(&mut self, fields: &[Field], settings: &Settings) -> Result<Option<InputBlock>>;
}

/// Rows that a client sends with a statement, which reads them as a temporary table.
#[derive(Clone, Debug)]
pub struct ExternalTable {
    pub name: String,
    pub schema: Schema,
    pub blocks: Vec<Block>,
}

/// Watches and stops one statement from any thread. Keep a clone of the request's.
#[derive(Clone, Debug, Default)]
pub struct QueryHandle {
    pub cancellation: Cancellation,
    pub progress: Arc<Progress>,
}

/// What is known of a result before its first row.
#[derive(Clone, Debug)]
pub struct ResultHeader {
    pub schema: Schema,
    pub format: String,
    /// The statement's own, which also govern formatting.
    pub settings: Arc<Settings>,
}

/// How a statement went.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub counts: Counts,
    pub result_rows: u64,
    pub result_bytes: u64,
    /// A lower bound on the rows that there would be without LIMIT, if the query has one.
    pub rows_before_limit: Option<u64>,
    pub peak_memory_bytes: u64,
    pub elapsed: Duration,
}

/// Receives a result, in the order of these methods. A statement that has no result calls none of them, and one that
/// fails stops anywhere. An error from the sink stops the statement.
pub trait Sink {
    fn start(&mut self, header: &ResultHeader) -> Result<()>;
    /// Never empty. Its columns may be in any encoding.
    fn block(&mut self, block: Block) -> Result<()>;
    /// One row.
    fn totals(&mut self, row: Block) -> Result<()>;
    /// Two rows: the minimums and the maximums.
    fn extremes(&mut self, rows: Block) -> Result<()>;
    fn finish(&mut self, statistics: &Statistics) -> Result<()>;
}

/// A sink that keeps a small result in memory.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    pub schema: Schema,
    pub blocks: Vec<Block>,
    pub totals: Option<Block>,
    pub extremes: Option<Block>,
}

impl Sink for Rows {
    fn start(&mut self, header: &ResultHeader) -> Result<()> {
        self.schema = header.schema.clone();
        Ok(())
    }

    fn block(&mut self, block: Block) -> Result<()> {
        self.blocks.push(block);
        Ok(())
    }

    fn totals(&mut self, row: Block) -> Result<()> {
        self.totals = Some(row);
        Ok(())
    }

    fn extremes(&mut self, rows: Block) -> Result<()> {
        self.extremes = Some(rows);
        Ok(())
    }

    fn finish(&mut self, _statistics: &Statistics) -> Result<()> {
        Ok(())
    }
}
