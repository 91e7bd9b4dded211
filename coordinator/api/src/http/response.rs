//! Turns a statement's events into an HTTP response.

use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use tally_coordinator::Statistics;
use tally_formats::Codec;
use tally_types::{Code, Error, Result};

use crate::job::{Delivery, Event, Job, Protocol};

/// Replaces the header. Leaves out a value that no header can carry.
pub(super) fn set(headers: &mut HeaderMap, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        headers.insert(name, value);
    }
}

fn status_of(code: Code) -> StatusCode {
    match code {
        Code::AUTHENTICATION_FAILED => StatusCode::UNAUTHORIZED,
        Code::ACCESS_DENIED | Code::READONLY | Code::PATH_ACCESS_DENIED => StatusCode::FORBIDDEN,
        Code::UNKNOWN_TABLE
        | Code::UNKNOWN_DATABASE
        | Code::UNKNOWN_IDENTIFIER
        | Code::UNKNOWN_FUNCTION
        | Code::UNKNOWN_AGGREGATE_FUNCTION
        | Code::UNKNOWN_TYPE
        | Code::UNKNOWN_STORAGE
        | Code::UNKNOWN_SETTING
        | Code::UNKNOWN_FORMAT => StatusCode::NOT_FOUND,
        Code::SYNTAX_ERROR
        | Code::BAD_ARGUMENTS
        | Code::INCORRECT_DATA
        | Code::CANNOT_DECOMPRESS
        | Code::UNKNOWN_COMPRESSION_METHOD
        | Code::UNKNOWN_QUERY_PARAMETER
        | Code::TYPE_MISMATCH
        | Code::DUPLICATE_COLUMN
        | Code::ILLEGAL_COLUMN
        | Code::UNKNOWN_ELEMENT_OF_ENUM
        | Code::VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE => StatusCode::BAD_REQUEST,
        _ if code.name().starts_with("CANNOT_PARSE") => StatusCode::BAD_REQUEST,
        Code::TIMEOUT_EXCEEDED => StatusCode::REQUEST_TIMEOUT,
        Code::NOT_IMPLEMENTED => StatusCode::NOT_IMPLEMENTED,
        Code::TOO_MANY_SIMULTANEOUS_QUERIES => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

pub(super) fn failure(error: &Error) -> Response {
    let mut response = (status_of(error.code), format!("{error}\n")).into_response();
    set(response.headers_mut(), "x-clickhouse-exception-code", &error.code.0.to_string());
    if error.code == Code::AUTHENTICATION_FAILED {
        set(response.headers_mut(), "www-authenticate", "Basic realm=\"Tallyhouse\"");
    }
    response
}

/// The JSON object of the `X-ClickHouse-Summary` header, whose numbers are strings.
fn summary(statistics: &Statistics) -> String {
    let counts = &statistics.counts;
    let figures = [
        ("read_rows", counts.read_rows),
        ("read_bytes", counts.read_bytes),
        ("written_rows", counts.written_rows),
        ("written_bytes", counts.written_bytes),
        ("total_rows_to_read", counts.total_rows_to_read),
        ("result_rows", statistics.result_rows),
        ("result_bytes", statistics.result_bytes),
        ("elapsed_ns", statistics.elapsed.as_nanos() as u64),
        ("memory_usage", statistics.peak_memory_bytes),
    ];
    let members = figures.map(|(name, figure)| format!("\"{name}\":\"{figure}\""));
    format!("{{{}}}", members.join(","))
}

/// Answers when the statement ends or has written `held_bytes`, whichever is first.
pub(super) async fn respond(mut job: Job, delivery: Delivery, held_bytes: usize) -> Result<Response> {
    let mut headers = HeaderMap::new();
    set(&mut headers, "content-type", "text/plain; charset=UTF-8");
    set(&mut headers, "x-content-type-options", "nosniff");
    set(&mut headers, "x-clickhouse-server-display-name", "tallyhouse");

    let mut held = Vec::new();
    while held.len() < held_bytes {
        match job.next().await {
            Event::Started(result) => {
                set(&mut headers, "content-type", tally_formats::content_type(&result.format)?);
                set(&mut headers, "x-clickhouse-format", &result.format);
                set(&mut headers, "x-clickhouse-timezone", result.settings.session_timezone.name());
                // ClickHouse's own compressed blocks are no encoding that HTTP knows.
                if let Some((codec, _)) = delivery.compression(&result.settings)
                    && codec != Codec::Blocks
                {
                    set(&mut headers, "content-encoding", codec.name());
                }
            }
            Event::Output(bytes) | Event::Totals(bytes) | Event::Extremes(bytes) => held.extend_from_slice(&bytes),
            Event::Finished { outcome, .. } => {
                set(&mut headers, "x-clickhouse-summary", &summary(&outcome?));
                return Ok((headers, Body::from(held)).into_response());
            }
        }
    }

    // The result is too long to hold, so the status goes now and the rest streams.
    let so_far = Statistics { counts: job.handle.progress.counts(), ..Statistics::default() };
    set(&mut headers, "x-clickhouse-summary", &summary(&so_far));
    if let Protocol::Http { exception_tag } = delivery.protocol {
        set(&mut headers, "x-clickhouse-exception-tag", &format!("{exception_tag:016x}"));
    }
    let output = stream::iter([Ok(held.into())]).chain(remaining_output(job));
    Ok((headers, Body::from_stream(output)).into_response())
}

/// Once the status has gone, an error ends the output with its text and then breaks the response off, so that even a
/// client that does not look for the text cannot take part of a result for the whole.
fn remaining_output(job: Job) -> impl Stream<Item = Result<Bytes>> {
    stream::unfold(Some(job), async |job| {
        let mut job = job?;
        match job.next().await {
            Event::Output(bytes) => Some((Ok(bytes), Some(job))),
            Event::Finished { outcome: Err(error), .. } => {
                // Breaking off drops what the connection has not yet written.
                tokio::time::sleep(Duration::from_millis(250)).await;
                Some((Err(error), None))
            }
            _ => None,
        }
    })
}
