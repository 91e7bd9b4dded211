//! The Query packet, and the request that it stands for.

use tally_coordinator::Request;
use tally_formats::BlockEncoding;
use tally_sql::ast::{Insert, InsertSource, Statement};
use tally_types::{Reservation, Result, bail};

use super::incoming::Incoming;
use super::protocol::revision;
use super::settings::{self, Entries};

/// The most that a statement may take together with the data in its text. Longer inserts send blocks.
const MAX_TEXT_BYTES: usize = 256 << 20;

/// The stage that asks for the final result. ClickHouse's servers ask each other for earlier ones.
const COMPLETE_STAGE: u64 = 2;

/// The interfaces by which a query may first have come to a server.
const TCP_INTERFACE: u8 = 1;
const HTTP_INTERFACE: u8 = 2;

pub(super) struct Query {
    id: String,
    traceparent: Option<String>,
    settings: Entries,
    stage: u64,
    text: Vec<u8>,
    parameters: Entries,
    pub encoding: BlockEncoding,
}

/// The statements that the protocol treats differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Select,
    /// An INSERT whose data is in its text.
    InlineInsert,
    /// An INSERT whose rows follow as blocks.
    TypedInsert,
    Other,
}

impl Query {
    /// Reads the packet after its type, and charges what it holds to `memory`.
    pub async fn read(incoming: &mut Incoming, revision: u64, memory: &mut Reservation) -> Result<Query> {
        let id = incoming.field().await?;
        let traceparent = read_client_info(incoming, revision).await?;
        let settings = settings::read_list(incoming, revision, memory).await?;
        if revision >= revision::CLUSTER_SECRET {
            let _signature = incoming.field().await?;
        }

        let stage = incoming.varint().await?;
        let is_compressed = incoming.varint().await? != 0;
        let text = incoming.string(MAX_TEXT_BYTES, memory).await?;

        let mut parameters = Entries::new();
        if revision >= revision::PARAMETERS {
            parameters = settings::read_list(incoming, revision, memory).await?;
        }
        incoming.end_packet();

        let encoding = settings::block_encoding(&settings, revision, is_compressed);
        Ok(Query { id, traceparent, settings, stage, text, parameters, encoding })
    }

    /// Parses the statement, so it needs a statement's stack. The coordinator reports one that is malformed.
    pub fn kind(&self) -> Kind {
        match tally_sql::parse(&self.text).map(|parsed| parsed.statement) {
            Ok(Statement::Select(_)) => Kind::Select,
            Ok(Statement::Insert(Insert { source: InsertSource::Data { offset, .. }, .. })) => {
                let has_data = self.text[offset..].iter().any(|&byte| !byte.is_ascii_whitespace() && byte != b';');
                if has_data { Kind::InlineInsert } else { Kind::TypedInsert }
            }
            _ => Kind::Other,
        }
    }

    /// `clickhouse-client` writes the file of INTO OUTFILE itself, but leaves the clause in the statement.
    pub fn drop_outfile(&mut self) {
        if self.text.len() <= tally_sql::MAX_QUERY_BYTES
            && let Ok(text) = str::from_utf8(&self.text)
            && let (rest, Some(_clause)) = tally_sql::take_outfile(text)
        {
            self.text = rest.into();
        }
    }

    pub fn into_request(self, kind: Kind) -> Result<Request> {
        if self.stage != COMPLETE_STAGE {
            bail!(NOT_IMPLEMENTED, "A query can only be run to its end, and not to stage {}", self.stage);
        }

        let mut request = Request {
            query: self.text,
            query_id: self.id,
            traceparent: self.traceparent,
            settings: settings::for_server(self.settings, kind == Kind::InlineInsert)?,
            is_formatted_by_client: true,
            ..Request::default()
        };
        for (name, literal) in self.parameters {
            let value = settings::parameter_value(&name, literal)?;
            request.parameters.insert(name, value);
        }
        Ok(request)
    }
}

/// Reads what the client says of itself, and gives its trace. The user that it names here counts for nothing.
async fn read_client_info(incoming: &mut Incoming, revision: u64) -> Result<Option<String>> {
    let is_described = incoming.byte().await? != 0;
    if !is_described {
        return Ok(None);
    }

    let _first_user = incoming.field().await?;
    let _first_query_id = incoming.field().await?;
    let _first_address = incoming.field().await?;
    if revision >= revision::START_TIME {
        let _start_time = incoming.fixed().await?;
    }

    let interface = incoming.byte().await?;
    skip_interface_fields(incoming, interface, revision).await?;

    if revision >= revision::QUOTA_KEY {
        let _quota_key = incoming.field().await?;
    }
    if revision >= revision::DISTRIBUTED_DEPTH {
        let _depth = incoming.varint().await?;
    }
    if revision >= revision::VERSION_PATCH && interface == TCP_INTERFACE {
        let _patch_version = incoming.varint().await?;
    }

    let is_traced = revision >= revision::TRACE_CONTEXT && incoming.byte().await? != 0;
    let traceparent = if is_traced { Some(read_trace(incoming).await?) } else { None };

    if revision >= revision::PARALLEL_REPLICAS {
        let _collaborates = incoming.varint().await?;
        let _replica_count = incoming.varint().await?;
        let _replica_number = incoming.varint().await?;
    }
    Ok(traceparent)
}

async fn skip_interface_fields(incoming: &mut Incoming, interface: u8, revision: u64) -> Result<()> {
    if interface == TCP_INTERFACE {
        let _system_user = incoming.field().await?;
        let _host = incoming.field().await?;
        let _program = incoming.field().await?;
        let _major_version = incoming.varint().await?;
        let _minor_version = incoming.varint().await?;
        let _revision = incoming.varint().await?;
    }

    if interface == HTTP_INTERFACE {
        let _method = incoming.byte().await?;
        let _user_agent = incoming.field().await?;
        if revision >= revision::FORWARDED_FOR {
            let _forwarded_for = incoming.field().await?;
        }
        if revision >= revision::REFERER {
            let _referer = incoming.field().await?;
        }
    }
    Ok(())
}

/// The client's span, as a W3C `traceparent`.
async fn read_trace(incoming: &mut Incoming) -> Result<String> {
    let trace_high = incoming.fixed().await?;
    let trace_low = incoming.fixed().await?;
    let span = incoming.fixed().await?;
    let _state = incoming.field().await?;
    let flags = incoming.byte().await?;
    Ok(format!("00-{trace_high:016x}{trace_low:016x}-{span:016x}-{flags:02x}"))
}
