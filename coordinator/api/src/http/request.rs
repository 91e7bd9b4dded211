//! Reads a statement and all that comes with it out of an HTTP request.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::sync::Arc;

use axum::body::{Body, BodyDataStream};
use axum::extract::{FromRequest, Multipart};
use axum::http::request::Parts;
use base64::Engine;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use percent_encoding::percent_decode_str;
use tally_coordinator::{Request, Session};
use tally_formats::{Codec, Input};
use tally_sql::ast::{Insert, InsertSource, Statement};
use tally_types::{DataType, Error, Field, Result, Schema, bail, error};

use crate::Service;
use crate::input::{ExternalTables, MAX_EXTERNAL_BYTES, MAX_STATEMENT_BYTES};
use crate::job::{self, Delivery, Protocol};
use crate::sessions::SessionChoice;

/// The output that is held back, so that an error within it still gets its status.
const HELD_BYTES: usize = 1 << 20;
const MAX_HELD_BYTES: usize = 256 << 20;

/// Parameters that drivers send, and that change nothing here.
const IGNORED_PARAMETERS: [&str; 5] = [
    "quota_key",
    "stacktrace",
    "send_progress_in_http_headers",
    "http_headers_progress_interval_ms",
    "cancel_http_readonly_queries_on_client_close",
];

/// A body that the statement's thread reads, and whose rest the handler can discard.
#[derive(Clone)]
pub(super) struct SharedBody(Arc<tokio::sync::Mutex<futures::stream::Fuse<BodyDataStream>>>);

impl SharedBody {
    pub fn new(body: Body) -> Self {
        SharedBody(Arc::new(body.into_data_stream().fuse().into()))
    }

    pub fn pieces(&self) -> BoxStream<'static, Result<Bytes>> {
        let next = async |body: SharedBody| {
            let piece = body.0.lock().await.next().await?;
            Some((piece.map_err(|cause| error!(CANNOT_READ_ALL_DATA, "The request was cut short: {cause}")), body))
        };
        futures::stream::unfold(self.clone(), next).boxed()
    }
}

/// An HTTP request that is being read. Each method takes the parameters that it knows. Those left at the end are settings.
pub(super) struct Call {
    head: Parts,
    /// The `query` parameter, whose strings and data need not be UTF-8.
    statement: Vec<u8>,
    parameters: BTreeMap<String, String>,
    files: Vec<(String, Bytes)>,
    pub query_id: String,
}

fn bad_request(cause: impl std::fmt::Display) -> Error {
    error!(BAD_ARGUMENTS, "Cannot read the request: {cause}")
}

impl Call {
    pub fn parse(head: Parts) -> Result<Call> {
        let pairs = head.uri.query().unwrap_or_default().replace('+', " ");
        let mut call = Call {
            head,
            statement: Vec::new(),
            parameters: BTreeMap::new(),
            files: Vec::new(),
            query_id: String::new(),
        };

        for pair in pairs.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            call.set(&percent_decode_str(name).decode_utf8_lossy(), percent_decode_str(value).collect())?;
        }

        call.query_id = job::query_id(call.take_or_header("query_id", "x-clickhouse-query-id").unwrap_or_default());
        Ok(call)
    }

    fn set(&mut self, name: &str, value: Vec<u8>) -> Result<()> {
        if name == "query" {
            self.statement = value;
            return Ok(());
        }
        let text = String::from_utf8(value).map_err(|_| bad_request(format!("the value of {name} is not UTF-8")))?;
        self.parameters.insert(name.into(), text);
        Ok(())
    }

    fn header(&self, name: &str) -> Option<String> {
        self.head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into())
    }

    fn take_or_header(&mut self, parameter: &str, header: &str) -> Option<String> {
        self.parameters.remove(parameter).or_else(|| self.header(header))
    }

    fn take_number(&mut self, name: &str) -> Result<u64> {
        match self.parameters.remove(name).unwrap_or_default().to_ascii_lowercase().as_str() {
            "" | "false" => Ok(0),
            "true" => Ok(1),
            text => text.parse().map_err(|_| error!(BAD_ARGUMENTS, "{name} must be a number, not '{text}'")),
        }
    }

    /// The user's name and password.
    pub fn credentials(&mut self) -> Result<(String, String)> {
        let name = self.take_or_header("user", "x-clickhouse-user");
        let password = self.take_or_header("password", "x-clickhouse-key");

        if name.is_none()
            && password.is_none()
            && let Some(authorization) = self.header("authorization")
        {
            return parse_basic_authorization(&authorization)
                .ok_or_else(|| error!(AUTHENTICATION_FAILED, "The Authorization header must use the Basic scheme"));
        }
        Ok((name.unwrap_or_default(), password.unwrap_or_default()))
    }

    /// The files of a form are external tables, and its other fields are parameters.
    pub async fn read_form(&mut self, body: &SharedBody) -> Result<()> {
        if !self.header("content-type").is_some_and(|kind| kind.starts_with("multipart/form-data")) {
            return Ok(());
        }

        let request = axum::extract::Request::from_parts(self.head.clone(), Body::from_stream(body.pieces()));
        let mut form = Multipart::from_request(request, &()).await.map_err(bad_request)?;
        let refuse = |cause: axum::extract::multipart::MultipartError| {
            bad_request(format!("{} (a form may take {} MiB)", cause.body_text(), MAX_EXTERNAL_BYTES >> 20))
        };

        while let Some(field) = form.next_field().await.map_err(refuse)? {
            let name = field.name().unwrap_or_default().to_string();
            let is_described =
                ["structure", "types"].iter().any(|key| self.parameters.contains_key(&format!("{name}_{key}")));
            if field.file_name().is_some() || is_described {
                self.files.push((name, field.bytes().await.map_err(refuse)?));
            } else {
                self.set(&name, field.bytes().await.map_err(refuse)?.into())?;
            }
        }
        Ok(())
    }

    pub fn session(&mut self) -> Result<SessionChoice> {
        Ok(SessionChoice {
            id: self.parameters.remove("session_id").unwrap_or_default(),
            must_exist: self.take_number("session_check")? != 0,
            timeout_seconds: self.take_number("session_timeout")?,
            close: self.take_number("close_session")? != 0,
        })
    }

    pub fn delivery(&mut self) -> Result<Delivery> {
        let level = self.take_number("http_zlib_compression_level")?.min(9) as u32;
        let codec = if self.take_number("compress")? != 0 {
            Some(Codec::Blocks)
        } else {
            preferred_codec(&self.header("accept-encoding").unwrap_or_default())
        };

        let protocol = Protocol::Http { exception_tag: uuid::Uuid::new_v4().as_u64_pair().1 };
        Ok(Delivery { protocol, compression: codec.map(|codec| (codec, level)) })
    }

    /// How much output to hold back before the status is sent.
    pub fn held_bytes(&mut self) -> Result<usize> {
        let asked = (self.take_number("buffer_size")? as usize).clamp(HELD_BYTES, MAX_HELD_BYTES);
        Ok(if self.take_number("wait_end_of_query")? != 0 { MAX_HELD_BYTES } else { asked })
    }

    /// Blocks while it reads the statement out of the body.
    pub fn into_request(mut self, mut body: Input, service: &Service, session: &Session) -> Result<Request> {
        if let Some(codec) = Codec::named(&self.header("content-encoding").unwrap_or_default())? {
            body = codec.decompress(body)?;
        }
        if self.take_number("decompress")? != 0 {
            body = Codec::Blocks.decompress(body)?;
        }

        let (query, input) = split_statement(std::mem::take(&mut self.statement), body)?;
        let mut request = Request {
            query,
            input,
            database: self.take_or_header("database", "x-clickhouse-database"),
            default_format: self.take_or_header("default_format", "x-clickhouse-format"),
            read_only: self.head.method.is_safe(),
            traceparent: self.header(tally_cluster::trace::HEADER),
            ..Request::default()
        };

        // A file's own parameters must be taken before the rest become settings, under which the file is then read.
        let mut files = Vec::new();
        for (name, data) in std::mem::take(&mut self.files) {
            let mut take = |key: &str| self.parameters.remove(&format!("{name}_{key}"));
            let format = take("format").unwrap_or_default();
            let types = take("types");
            let schema = parse_columns(take("structure").or(types))?;
            files.push((schema, format, name, data));
        }

        for (name, value) in self.parameters {
            if let Some(parameter) = name.strip_prefix("param_") {
                request.parameters.insert(parameter.into(), value);
            } else if !IGNORED_PARAMETERS.contains(&name.as_str()) {
                request.settings.push((name, value));
            }
        }

        let mut external = ExternalTables::default();
        for (schema, format, name, data) in files {
            let settings = service.coordinator.settings(session, &request.settings)?;
            external.add(&name, schema, &format, Box::new(Cursor::new(data)), &settings)?;
        }
        Ok(Request { query_id: self.query_id, external_tables: external.tables, ..request })
    }
}

/// The name and password in `Basic <base64 of name:password>`.
fn parse_basic_authorization(header: &str) -> Option<(String, String)> {
    let (scheme, encoded) = header.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }

    let decoded = base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?;
    let text = String::from_utf8(decoded).ok()?;
    let (name, password) = text.split_once(':')?;
    Some((name.into(), password.into()))
}

/// The first of our codecs that an `Accept-Encoding` header offers. Its weights count only where they are zero.
fn preferred_codec(accept_encoding: &str) -> Option<Codec> {
    let offers = accept_encoding.replace(' ', "");
    let mut accepted = Vec::new();
    for offer in offers.split(',') {
        let (name, weight) = offer.split_once(";q=").unwrap_or((offer, "1"));
        if weight.parse() != Ok(0.0) {
            accepted.push(name);
        }
    }

    [Codec::Zstd, Codec::Lz4, Codec::Gzip, Codec::Deflate].into_iter().find(|codec| accepted.contains(&codec.name()))
}

/// Where the data starts, if this is an INSERT that takes data.
fn data_offset(text: &[u8]) -> Option<usize> {
    match tally_sql::parse(text).ok()?.statement {
        Statement::Insert(Insert { source: InsertSource::Data { offset, .. }, .. }) => Some(offset),
        _ => None,
    }
}

/// The statement is the `query` parameter followed by the body. An INSERT's data is left to stream.
fn split_statement(mut text: Vec<u8>, mut body: Input) -> Result<(Vec<u8>, Option<Input>)> {
    if !text.is_empty() {
        if data_offset(&text).is_some() {
            return Ok((text, Some(body)));
        }
        text.push(b'\n');
    }

    let read_bytes = (&mut body).take(MAX_STATEMENT_BYTES as u64).read_to_end(&mut text)?;
    if read_bytes < MAX_STATEMENT_BYTES {
        return Ok((text, None));
    }

    // The body goes on, which is allowed only if an INSERT's data has begun.
    if data_offset(&text).is_none_or(|offset| offset == text.len()) {
        bail!(SYNTAX_ERROR, "The statement is malformed, or over {} MiB before any data", MAX_STATEMENT_BYTES >> 20);
    }
    Ok((text, Some(body)))
}

/// `a UInt8, b String`, or the types alone.
fn parse_columns(text: Option<String>) -> Result<Schema> {
    let Some(text) = text else { return Ok(Schema::new()) };
    let DataType::Tuple(members) = DataType::parse(&format!("Tuple({text})"))? else {
        bail!(BAD_ARGUMENTS, "'{text}' is not a list of columns");
    };

    let mut schema = Schema::new();
    for (index, member) in members.into_iter().enumerate() {
        let name = member.name.unwrap_or_else(|| format!("_{}", index + 1));
        schema.push(Field::new(name, member.data_type));
    }
    Ok(schema)
}
