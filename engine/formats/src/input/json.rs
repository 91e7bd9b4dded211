//! The JSON formats: a row is an object, matched by name, or an array, matched by position.

use std::collections::HashSet;

use tally_types::text::{Style, escape};
use tally_types::{DataType, Field, Result, Settings, TupleField, bail, error};

use super::infer::Layout;
use super::json_rows::JsonRows;
use super::json_scan::{Member, is_bare_word, malformed, members, row_members, text_of};
use super::names::Names;
use super::rows::{ColumnCells, RowParser, allows_errors, excerpt};
use super::source::{MAX_BLOCK_BYTES, Source};
use crate::format::Format;

/// How deep in a row's objects its columns are looked for.
const MAX_NESTING: usize = 16;

pub(super) struct Json {
    rows: JsonRows,
    names: Names,
    /// The column of each element of a row that is an array.
    columns: Vec<Option<usize>>,
    refuses_bare_words: bool,
    /// The keys whose objects hold columns: `a` and `a.b` for a column `a.b.c`. Empty unless a setting asks for them.
    nested_keys: HashSet<Vec<u8>>,
}

impl Json {
    pub fn open(source: Source, format: Format, layout: Layout, schema: &[Field], settings: &Settings) -> Result<Self> {
        let mut rows = JsonRows::open(source, format)?;
        if allows_errors(settings) {
            rows.row_start = Some(if matches!(format, Format::JsonCompactEachRow(_)) { b"\n[" } else { b"\n{" });
        }

        let names = Names::new(schema, settings);
        let columns = if rows.names.is_empty() || !settings.input_format_with_names_use_header {
            (0..schema.len()).map(Some).collect()
        } else {
            names.resolve_all(&rows.names)?
        };

        let mut nested_keys = HashSet::new();
        if settings.input_format_import_nested_json {
            for Field { name, .. } in schema {
                let keys = name.match_indices('.').take(MAX_NESTING).map(|(dot, _)| &name.as_bytes()[..dot]);
                nested_keys.extend(keys.filter(|key| names.find(key).is_none()).map(<[u8]>::to_vec));
            }
        }
        Ok(Json { rows, names, columns, refuses_bare_words: layout.is_exact, nested_keys })
    }

    fn read_row(&self, row: &[u8], columns: &mut [ColumnCells]) -> Result<()> {
        let members = row_members(row).map_err(|error| self.rows.locate(error))?;
        let by_position = row.starts_with(b"[");
        if by_position && members.len() != self.columns.len() {
            let wanted = self.columns.len();
            let found = members.len();
            let error = error!(INCORRECT_DATA, "expected {wanted} values, found {found}, in {}", excerpt(row));
            return Err(self.rows.locate(error));
        }

        for (position, Member { key, raw }) in members.iter().enumerate() {
            if self.refuses_bare_words && is_bare_word(raw) {
                return Err(self.rows.locate(malformed(raw)));
            }

            let column = match columns.get(position) {
                _ if by_position => self.columns[position],
                // Keys usually come in the columns' order, which spares a lookup.
                Some(cells) if cells.field.name.as_bytes() == &**key => Some(position),
                _ if self.holds_columns(key, raw) => {
                    self.read_nested(key, raw, columns).map_err(|error| self.rows.locate(error))?;
                    continue;
                }
                _ => self.names.resolve(key).map_err(|error| self.rows.locate(error))?,
            };
            let Some(cells) = column.map(|column| &mut columns[column]) else { continue };
            read_value(raw, cells).map_err(|error| cells.locate(error, "Line", self.rows.source.line()))?;
        }
        Ok(())
    }

    fn holds_columns(&self, key: &[u8], raw: &[u8]) -> bool {
        (raw.starts_with(b"{") || raw == b"null") && self.nested_keys.contains(key)
    }

    /// Reads the members of the object under `key` into the columns that are named `key.member`.
    fn read_nested(&self, key: &[u8], object: &[u8], columns: &mut [ColumnCells]) -> Result<()> {
        if object == b"null" {
            return Ok(());
        }

        for member in members(object)? {
            let member = member?;
            let name = [key, b".", &member.key].concat();
            if self.holds_columns(&name, member.raw) {
                self.read_nested(&name, member.raw, columns)?;
            } else if let Some(column) = self.names.resolve(&name)? {
                let cells = &mut columns[column];
                read_value(member.raw, cells).map_err(|error| error.context(format!("Column {}", cells.field.name)))?;
            }
        }
        Ok(())
    }
}

fn read_value(raw: &[u8], cells: &mut ColumnCells) -> Result<()> {
    if cells.is_filled() {
        bail!(INCORRECT_DATA, "The row has it twice");
    }
    cells.check_encoding(raw)?;

    match raw {
        b"null" => cells.null(),
        [b'[' | b'{', ..] if cells.is_composite => {
            let mut literal = Vec::new();
            write_literal(raw, &cells.field.data_type, &mut literal)?;
            cells.text(&literal)
        }
        [b'"', ..] => cells.text(&text_of(raw)?),
        _ => cells.standard_text(&scalar(raw, &cells.field.data_type)?),
    }
}

/// The text of a JSON value. For a column of numbers, `true` and `false` are 1 and 0.
fn scalar<'a>(raw: &'a [u8], data_type: &DataType) -> Result<std::borrow::Cow<'a, [u8]>> {
    match raw {
        b"true" if data_type.base().is_number() => Ok(b"1".into()),
        b"false" if data_type.base().is_number() => Ok(b"0".into()),
        _ => text_of(raw),
    }
}

/// Rewrites JSON as the SQL literal of a type, which bounds the recursion.
fn write_literal(raw: &[u8], data_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
    if raw == b"null" {
        out.extend(b"NULL");
        return Ok(());
    }

    // A short value can stand for a long literal, as `{}` does for a tuple.
    if out.len() > MAX_BLOCK_BYTES {
        bail!(TOO_LARGE_ARRAY_SIZE, "The value is over {} MiB", MAX_BLOCK_BYTES >> 20);
    }

    let is_object = raw.starts_with(b"{");
    match data_type.base() {
        DataType::Array(element) if !is_object => write_items(raw, element, out),
        DataType::Map(_, value) if is_object => write_items(raw, value, out),
        DataType::Tuple(fields) => write_tuple(raw, fields, data_type, out),
        DataType::Array(_) | DataType::Map(..) => bail!(INCORRECT_DATA, "Cannot read {} as {data_type}", excerpt(raw)),
        _ => scalar(raw, data_type).map(|text| escape(&text, Style::Quoted, out)),
    }
}

/// The elements of an array, or the keys and values of a map.
fn write_items(raw: &[u8], item_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
    out.push(b'[');
    for (index, member) in members(raw)?.enumerate() {
        let member = member?;
        if index > 0 {
            out.push(b',');
        }
        if raw.starts_with(b"{") {
            escape(&member.key, Style::Quoted, out);
            out.push(b':');
        }
        write_literal(member.raw, item_type, out)?;
    }
    out.push(b']');
    Ok(())
}

fn write_tuple(raw: &[u8], fields: &[TupleField], data_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
    let is_object = raw.starts_with(b"{");
    let given = row_members(raw)?;
    let find = |position: usize| {
        if is_object {
            let name = fields[position].name.as_ref()?;
            given.iter().find(|member| name.as_bytes() == &*member.key)
        } else {
            given.get(position)
        }
    };

    // An object may leave members out, but an array must have them all.
    let matched = (0..fields.len()).filter_map(find).count();
    if matched != given.len() || (!is_object && matched != fields.len()) {
        bail!(INCORRECT_DATA, "{} does not have the members of {data_type}", excerpt(raw));
    }

    out.push(b'[');
    for (position, field) in fields.iter().enumerate() {
        if position > 0 {
            out.push(b',');
        }
        write_literal(find(position).map_or(&b"null"[..], |member| member.raw), &field.data_type, out)?;
    }
    out.push(b']');
    Ok(())
}

impl RowParser for Json {
    fn parse_row(&mut self, cells: &mut [ColumnCells]) -> Result<Option<usize>> {
        let Some(length) = self.rows.next()? else { return Ok(None) };
        self.read_row(&self.rows.source.window()[..length], cells).inspect_err(|_| self.rows.refuse(length))?;
        self.rows.source.consume(length);
        Ok(Some(length))
    }

    fn skip_bad_row(&mut self) -> Result<bool> {
        let Some(row) = self.rows.bad_row.take() else { return Ok(false) };
        self.rows.source.skip(row).map(|()| true)
    }
}
