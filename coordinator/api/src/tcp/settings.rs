//! The settings and the parameters of a Query packet.

use tally_formats::{BlockEncoding, BlockMethod};
use tally_types::text::unescape;
use tally_types::{InertSetting, Reservation, Result, Settings, bail, error};

use super::incoming::Incoming;
use super::protocol::revision;
use crate::input::MAX_STATEMENT_BYTES;

/// ClickHouse has under two thousand settings, and a client may send them all.
const MAX_ENTRIES: usize = 10_000;

/// Honoured here, by the types that blocks are given.
const LOW_CARDINALITY: &str = "low_cardinality_allow_in_native_format";

/// Names and values, as they came. They are judged once the packet has ended, so that a bad one costs no connection.
pub(super) type Entries = Vec<(String, Vec<u8>)>;

/// Reads a list of settings, or of parameters, up to the empty name that ends it.
pub(super) async fn read_list(incoming: &mut Incoming, revision: u64, memory: &mut Reservation) -> Result<Entries> {
    let mut entries = Entries::new();
    loop {
        let name = incoming.field().await?;
        if name.is_empty() {
            return Ok(entries);
        }
        if entries.len() == MAX_ENTRIES {
            bail!(TOO_LARGE_ARRAY_SIZE, "A query may have at most {MAX_ENTRIES} settings, and as many parameters");
        }
        memory.grow(name.len())?;

        // The flags would let us ignore a setting that we do not know, but it might have changed the answer.
        let is_text = revision >= revision::SETTINGS_AS_TEXT;
        if is_text {
            let _flags = incoming.varint().await?;
        }

        let value = if is_text || !travels_as_number(&name)? {
            incoming.string(MAX_STATEMENT_BYTES, memory).await?
        } else {
            incoming.varint().await?.to_string().into_bytes()
        };
        entries.push((name, value));
    }
}

/// In old revisions only a setting's type tells how its value is written: as a number, or else as text.
fn travels_as_number(name: &str) -> Result<bool> {
    // Our own type for this one takes fractions.
    if name == "max_execution_time" {
        return Ok(true);
    }
    if name == "profile" {
        return Ok(false);
    }

    let kind = match InertSetting::find(InertSetting::of_queries(), name) {
        Some(setting) => setting.kind.to_string(),
        None => {
            let own = Settings::default().describe().into_iter().find(|setting| setting.name == name);
            own.ok_or_else(|| error!(UNKNOWN_SETTING, "Unknown setting '{name}'"))?.kind
        }
    };
    Ok(kind.contains("Int") || ["Bool", "BoolAuto", "Seconds", "Milliseconds", "MaxThreads"].contains(&kind.as_str()))
}

/// `list` says what the entry is, for the message.
fn text(list: &str, name: &str, value: Vec<u8>) -> Result<String> {
    String::from_utf8(value).map_err(|_| error!(BAD_ARGUMENTS, "The value of the {list} {name} is not UTF-8"))
}

/// How the statement's blocks travel.
pub(super) fn block_encoding(settings: &Entries, revision: u64, is_compressed: bool) -> BlockEncoding {
    let value_of = |wanted: &str| {
        let (_, value) = settings.iter().rfind(|(name, _)| name == wanted)?;
        Some(value.to_ascii_lowercase())
    };

    // Each block names its method, and every client that compresses reads LZ4.
    let method = match value_of("network_compression_method").as_deref() {
        Some(b"zstd") => BlockMethod::Zstd,
        Some(b"none") => BlockMethod::Stored,
        _ => BlockMethod::Lz4,
    };
    let has_plain_types = matches!(value_of(LOW_CARDINALITY).as_deref(), Some(b"0" | b"false"));
    BlockEncoding { revision, compression: is_compressed.then_some(method), has_plain_types }
}

/// The settings that the server must honour or refuse. `has_inline_data` says that it parses an INSERT's data itself.
pub(super) fn for_server(settings: Entries, has_inline_data: bool) -> Result<Vec<(String, String)>> {
    let mut kept = Vec::new();
    for (name, value) in settings {
        if name != LOW_CARDINALITY && !is_for_client(&name, has_inline_data) {
            let value = text("setting", &name, value)?;
            kept.push((name, value));
        }
    }
    Ok(kept)
}

/// `clickhouse-client` parses and prints formats itself, yet sends their settings. It has honoured those that we lack.
fn is_for_client(name: &str, has_inline_data: bool) -> bool {
    if name.contains("_native_") || InertSetting::find(InertSetting::of_queries(), name).is_none() {
        return false;
    }

    let is_about_output = name.starts_with("output_format_") || name == "date_time_output_format";
    let is_about_input = name.starts_with("input_format_") || name.starts_with("format_");
    is_about_output || (is_about_input && !has_inline_data)
}

/// A parameter's value as TabSeparated would hold it. It travels as a string literal of that.
pub(super) fn parameter_value(name: &str, literal: Vec<u8>) -> Result<String> {
    let [b'\'', escaped @ .., b'\''] = literal.as_slice() else { return text("parameter", name, literal) };

    let mut value = Vec::new();
    unescape(escaped, &mut value);
    text("parameter", name, value)
}
