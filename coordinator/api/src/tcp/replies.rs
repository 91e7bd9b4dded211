//! The packets that a server sends, as bytes.

use std::time::Duration;

use tally_coordinator::Statistics;
use tally_exec::Counts;
use tally_formats::BlockEncoding;
use tally_sql::ast::ColumnDecl;
use tally_types::key::write_varint;
use tally_types::text::{Style, escape};
use tally_types::{Block, CLICKHOUSE_VERSION, DataType, Error, Field, Result, TimeZone, quote_name};

use super::protocol::{revision, server};

fn put_string(string: impl AsRef<[u8]>, out: &mut Vec<u8>) {
    let bytes = string.as_ref();
    write_varint(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

pub(super) fn hello(revision: u64, zone: &TimeZone) -> Vec<u8> {
    // Clients choose their features by the name and the version, and only show the display name.
    let mut out = vec![server::HELLO];
    put_string("ClickHouse", &mut out);
    write_varint(CLICKHOUSE_VERSION.major.into(), &mut out);
    write_varint(CLICKHOUSE_VERSION.minor.into(), &mut out);
    write_varint(revision, &mut out);

    if revision >= revision::TIME_ZONE {
        put_string(zone.name(), &mut out);
    }
    if revision >= revision::DISPLAY_NAME {
        put_string("tallyhouse", &mut out);
    }
    if revision >= revision::VERSION_PATCH {
        write_varint(CLICKHOUSE_VERSION.patch.into(), &mut out);
    }
    if revision >= revision::PASSWORD_RULES {
        write_varint(0, &mut out);
    }
    // Only servers that share a secret use the nonce, and we let none in.
    if revision >= revision::NONCE {
        out.extend(0u64.to_le_bytes());
    }
    out
}

pub(super) fn exception(error: &Error) -> Vec<u8> {
    let mut out = vec![server::EXCEPTION];
    out.extend(error.code.0.to_le_bytes());
    put_string("DB::Exception", &mut out);
    put_string(format!("DB::Exception: {}", error.message), &mut out);

    // There is no stack trace, and no nested exception.
    put_string("", &mut out);
    out.push(0);
    out
}

/// Data, Totals, Extremes or ProfileEvents, as `packet` says.
pub(super) fn block(packet: u8, encoding: BlockEncoding, schema: &[Field], block: &Block) -> Result<Vec<u8>> {
    let mut out = vec![packet];
    put_string("", &mut out);
    encoding.write(schema, block, &mut out)?;
    Ok(out)
}

/// What has been done since the last such packet.
pub(super) fn progress(revision: u64, counts: &Counts, elapsed: Duration) -> Vec<u8> {
    let mut numbers = vec![counts.read_rows, counts.read_bytes, counts.total_rows_to_read];
    if revision >= revision::TOTAL_BYTES_PROGRESS {
        // Zero says that there is no estimate.
        numbers.push(0);
    }
    if revision >= revision::WRITTEN_PROGRESS {
        numbers.extend([counts.written_rows, counts.written_bytes]);
    }
    if revision >= revision::ELAPSED_PROGRESS {
        numbers.push(elapsed.as_nanos() as u64);
    }

    let mut out = vec![server::PROGRESS];
    for number in numbers {
        write_varint(number, &mut out);
    }
    out
}

pub(super) fn profile_info(statistics: &Statistics, blocks: u64) -> Vec<u8> {
    let mut out = vec![server::PROFILE_INFO];
    for number in [statistics.result_rows, blocks, statistics.result_bytes] {
        write_varint(number, &mut out);
    }

    out.push(statistics.rows_before_limit.is_some().into());
    write_varint(statistics.rows_before_limit.unwrap_or(0), &mut out);
    // A flag that no client reads any more.
    out.push(1);
    out
}

/// ProfileEvents with no events. Drivers wait for one after each block of an INSERT, where the revision has it.
pub(super) fn insert_receipt(encoding: BlockEncoding) -> Result<Vec<u8>> {
    if encoding.revision < revision::INSERT_EVENTS {
        return Ok(Vec::new());
    }

    let schema = [
        Field::new("host_name", DataType::String),
        Field::new("current_time", DataType::DateTime(None)),
        Field::new("thread_id", DataType::UInt64),
        Field::new("type", DataType::parse("Enum8('increment' = 1, 'gauge' = 2)")?),
        Field::new("name", DataType::String),
        Field::new("value", DataType::Int64),
    ];
    block(server::PROFILE_EVENTS, BlockEncoding { compression: None, ..encoding }, &schema, &Block::empty(&schema))
}

/// A table's columns and their defaults, which `clickhouse-client` computes where the text that it parses has no value.
pub(super) fn table_columns(columns: &[ColumnDecl]) -> Result<Vec<u8>> {
    let mut text = format!("columns format version: 1\n{} columns:\n", columns.len()).into_bytes();
    for column in columns {
        // Here even a plain word needs its backquotes.
        let name = quote_name(&column.name);
        let name = if name.starts_with('`') { name } else { format!("`{name}`") };
        text.extend(format!("{name} ").bytes());

        let data_type = column.data_type.as_ref().ok_or_else(|| Error::internal("a stored column has no type"))?;
        escape(data_type.to_string().as_bytes(), Style::Escaped, &mut text);
        if let Some((kind, expression)) = &column.default {
            text.extend(format!("\t{kind}\t").bytes());
            escape(expression.to_string().as_bytes(), Style::Escaped, &mut text);
        }
        text.push(b'\n');
    }

    let mut out = vec![server::TABLE_COLUMNS];
    put_string("", &mut out);
    put_string(text, &mut out);
    Ok(out)
}

/// Says of each table, by its database and name, that it exists and does not lag.
pub(super) fn tables_status(tables: &[(String, String)]) -> Vec<u8> {
    let mut out = vec![server::TABLES_STATUS];
    write_varint(tables.len() as u64, &mut out);
    for (database, table) in tables {
        put_string(database, &mut out);
        put_string(table, &mut out);
        // "Not replicated", since any coordinator reads every acknowledged write.
        out.push(0);
    }
    out
}
