//! Page headers and the file footer, in Thrift's compact protocol. Only other tools read them.
//!
//! The numbers of the fields are those of `parquet.thrift`.

use tally_types::DataType;
use tally_types::key::write_varint;

use super::bits::zigzag;
use super::{DELTA, DICTIONARY, PLAIN, Physical, RLE};
use crate::StoredColumn;

pub const MAGIC: &[u8] = b"PAR1";

enum Thrift<'a> {
    I32(i64),
    I64(i64),
    Text(&'a str),
    List(Vec<Thrift<'a>>),
    /// Fields by rising id, no two more than 15 apart.
    Struct(Vec<(u8, Thrift<'a>)>),
}

use Thrift::*;

impl Thrift<'_> {
    fn tag(&self) -> u8 {
        match self {
            I32(_) => 5,
            I64(_) => 6,
            Text(_) => 8,
            List(_) => 9,
            Struct(_) => 12,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            I32(number) | I64(number) => write_varint(zigzag(*number), out),
            Text(text) => {
                write_varint(text.len() as u64, out);
                out.extend(text.as_bytes());
            }
            List(items) => {
                out.push((items.len().min(15) as u8) << 4 | items.first().map_or(12, Thrift::tag));
                if items.len() >= 15 {
                    write_varint(items.len() as u64, out);
                }
                for item in items {
                    item.write(out);
                }
            }
            Struct(fields) => {
                let mut last = 0;
                for (id, value) in fields {
                    out.push((id - last) << 4 | value.tag());
                    value.write(out);
                    last = *id;
                }
                out.push(0);
            }
        }
    }
}

/// `encoding` is `None` for a dictionary page.
pub(super) fn page_header(
    encoding: Option<u8>,
    values: usize,
    raw_bytes: usize,
    stored_bytes: usize,
    out: &mut Vec<u8>,
) {
    const DATA_PAGE: i64 = 0;
    const DICTIONARY_PAGE: i64 = 2;

    let count = (1, I32(values as i64));
    let levels = |id| (id, I32(RLE.into()));
    let (kind, details) = match encoding {
        Some(encoding) => (DATA_PAGE, (5, Struct(vec![count, (2, I32(encoding.into())), levels(3), levels(4)]))),
        None => (DICTIONARY_PAGE, (7, Struct(vec![count, (2, I32(PLAIN.into()))]))),
    };
    Struct(vec![(1, I32(kind)), (2, I32(raw_bytes as i64)), (3, I32(stored_bytes as i64)), details]).write(out);
}

/// Where a column chunk lies in the file.
pub struct ChunkPlace {
    pub offset: usize,
    /// The bytes of its dictionary page, or zero.
    pub dictionary_bytes: usize,
    pub stored_bytes: usize,
    pub raw_bytes: usize,
    pub is_compressed: bool,
}

/// Parquet's `ConvertedType`, by its numbers: what a column's physical values mean.
#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Utf8 = 0,
    Decimal = 5,
    Date = 6,
    TimestampMillis = 9,
    TimestampMicros = 10,
    UInt8 = 11,
    UInt16 = 12,
    UInt32 = 13,
    UInt64 = 14,
    Int8 = 15,
    Int16 = 16,
}

fn meaning(base: &DataType) -> Option<Meaning> {
    use DataType::*;
    match base {
        String | Json(_) | Dynamic => Some(Meaning::Utf8),
        Decimal { .. } => Some(Meaning::Decimal),
        Date | Date32 => Some(Meaning::Date),
        DateTime64(3, _) => Some(Meaning::TimestampMillis),
        DateTime64(6, _) => Some(Meaning::TimestampMicros),
        UInt8 | Bool => Some(Meaning::UInt8),
        UInt16 => Some(Meaning::UInt16),
        UInt32 | DateTime(_) | Ipv4 => Some(Meaning::UInt32),
        UInt64 => Some(Meaning::UInt64),
        Int8 | Enum8(_) => Some(Meaning::Int8),
        Int16 | Enum16(_) => Some(Meaning::Int16),
        // The physical type says it all.
        Int32 | Int64 | Float32 | Float64 => None,
        // Parquet has no word for these.
        Nothing | FixedString(_) | DateTime64(..) | Uuid | Interval(_) | AggregateFunction(_) => None,
        UInt128 | Int128 | Int256 | Ipv6 => None,
        Array(_) | Tuple(_) | Map(..) | Nullable(_) | LowCardinality(_) | SimpleAggregateFunction(_) => None,
    }
}

fn schema_element(column: &StoredColumn, is_text: bool) -> Thrift<'_> {
    let base = column.data_type.base();
    let mut fields = vec![
        (1, I32(Physical::of(base) as i64)),
        (3, I32(column.data_type.is_nullable().into())),
        (4, Text(&column.name)),
    ];
    if let Some(meaning) = meaning(base)
        && (is_text || meaning != Meaning::Utf8)
    {
        fields.push((6, I32(meaning as i64)));
    }
    if let DataType::Decimal { precision, scale } = base {
        fields.extend([(7, I32((*scale).into())), (8, I32((*precision).into()))]);
    }
    fields.push((9, I32(column.id as i64)));
    Struct(fields)
}

fn column_chunk<'a>(column: &'a StoredColumn, place: &ChunkPlace, rows: usize) -> Thrift<'a> {
    const LZ4_RAW: i64 = 7;
    let encodings = [PLAIN, RLE, if place.dictionary_bytes > 0 { DICTIONARY } else { DELTA }];
    let mut details = vec![
        (1, I32(Physical::of(&column.data_type) as i64)),
        (2, List(encodings.into_iter().map(|encoding| I32(encoding.into())).collect())),
        (3, List(vec![Text(&column.name)])),
        (4, I32(if place.is_compressed { LZ4_RAW } else { 0 })),
        (5, I64(rows as i64)),
        (6, I64(place.raw_bytes as i64)),
        (7, I64(place.stored_bytes as i64)),
        (9, I64((place.offset + place.dictionary_bytes) as i64)),
    ];
    details.extend((place.dictionary_bytes > 0).then_some((11, I64(place.offset as i64))));
    Struct(vec![(2, I64(0)), (3, Struct(details))])
}

/// The end of the file. `is_text` says which columns hold only UTF-8, and each group gives its rows and chunks.
pub fn footer(columns: &[StoredColumn], is_text: &[bool], groups: &[(usize, Vec<ChunkPlace>)]) -> Vec<u8> {
    let root = Struct(vec![(4, Text("schema")), (5, I32(columns.len() as i64))]);
    let schema =
        [root].into_iter().chain(columns.iter().zip(is_text).map(|(column, &is_text)| schema_element(column, is_text)));

    let group = |(rows, places): &(usize, Vec<ChunkPlace>)| {
        let chunks = columns.iter().zip(places).map(|(column, place)| column_chunk(column, place, *rows));
        let bytes: usize = places.iter().map(|place| place.raw_bytes).sum();
        Struct(vec![(1, List(chunks.collect())), (2, I64(bytes as i64)), (3, I64(*rows as i64))])
    };

    let rows = I64(groups.iter().map(|group| group.0 as i64).sum());
    let mut out = Vec::new();
    Struct(vec![
        (1, I32(1)),
        (2, List(schema.collect())),
        (3, rows),
        (4, List(groups.iter().map(group).collect())),
        (6, Text("tallyhouse")),
    ])
    .write(&mut out);

    out.extend((out.len() as u32).to_le_bytes());
    out.extend(MAGIC);
    out
}
