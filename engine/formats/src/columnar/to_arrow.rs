//! Blocks as Arrow batches of the types that other tools expect.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, FixedSizeBinaryArray, LargeBinaryArray, ListArray, MapArray, NullArray, RecordBatch,
    StringArray, StructArray,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{DataType as ArrowType, Field as ArrowField, Fields, TimeUnit};
use tally_types::{Block, Column, DataType, Field, Result, Schema, TimeZone, error, match_number};

use super::meanings::marked_as_uuid;

/// How one result maps to Arrow.
pub(super) struct ArrowMapping {
    pub schema: Schema,
    pub zone: TimeZone,
    /// Whether String is text. If not, it is binary.
    pub strings_are_text: bool,
    /// Parquet has no timestamps in seconds.
    pub has_seconds: bool,
}

fn field(name: impl Into<String>, array: &ArrayRef, data_type: &DataType) -> ArrowField {
    let is_nullable = data_type.is_nullable() || *data_type.base() == DataType::Nothing;
    let field = ArrowField::new(name, array.data_type().clone(), is_nullable);
    match data_type.base() {
        DataType::Uuid => marked_as_uuid(field),
        _ => field,
    }
}

/// Our offsets in the 32 bits of Arrow's ordinary strings and lists.
fn short_offsets(offsets: &[u64]) -> Result<OffsetBuffer<i32>> {
    let offsets = offsets.iter().map(|&offset| i32::try_from(offset)).collect::<Result<Vec<_>, _>>();
    let offsets =
        offsets.map_err(|_| error!(TOO_LARGE_ARRAY_SIZE, "A block is too large for Arrow; lower max_block_size"))?;
    Ok(OffsetBuffer::new(offsets.into()))
}

impl ArrowMapping {
    pub fn batch(&self, block: &Block) -> Result<RecordBatch> {
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for (Field { name, data_type }, column) in self.schema.iter().zip(&block.columns) {
            let array = self.array(&column.flatten(), data_type).map_err(|e| e.context(format!("Column {name}")))?;
            fields.push(field(name, &array, data_type));
            arrays.push(array);
        }
        Ok(RecordBatch::try_new(Arc::new(arrow_schema::Schema::new(fields)), arrays)?)
    }

    fn array(&self, column: &Column, data_type: &DataType) -> Result<ArrayRef> {
        let (marks, column) = column.split_nulls();
        let base = data_type.base();
        let nulls: Option<NullBuffer> = marks.map(|marks| marks.iter().map(|&mark| mark == 0).collect());
        let is_present = |row: usize| marks.is_none_or(|marks| marks[row] == 0);

        Ok(match (column, base) {
            (_, DataType::Nothing) => Arc::new(NullArray::new(column.len())),
            (Column::U8(marks), DataType::Bool) => {
                Arc::new(BooleanArray::new(marks.iter().map(|&mark| mark != 0).collect(), nulls))
            }
            (Column::Str(strings), _) if let Some(width) = base.fixed_width() => {
                let values = strings.iter().enumerate().map(|(row, value)| is_present(row).then_some(value));
                Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, width as i32)?)
            }
            (_, DataType::Json(_) | DataType::Dynamic) => {
                let texts = crate::json_text::printed(column, base)?;
                match marks {
                    Some(marks) => self.array(&Column::nullable(marks.clone(), texts), &DataType::String)?,
                    None => self.array(&texts, &DataType::String)?,
                }
            }
            (Column::Str(strings), DataType::String) if self.strings_are_text => {
                let offsets: Vec<u64> = strings.offsets.iter().map(|offset| offset - strings.offsets[0]).collect();
                let bytes = strings.bytes.slice(strings.offsets[0] as usize, strings.used_bytes().len());
                Arc::new(StringArray::try_new(short_offsets(&offsets)?, bytes.into_inner(), nulls).map_err(|_| {
                    error!(
                        INCORRECT_DATA,
                        "A string is not UTF-8: set output_format_arrow_string_as_string or \
                         output_format_parquet_string_as_string to 0"
                    )
                })?)
            }
            (Column::Str(strings), _) => {
                let large = LargeBinaryArray::try_new(
                    to_arrow_offsets(&strings.offsets),
                    strings.bytes.inner().clone(),
                    nulls,
                )?;
                arrow_cast::cast(&large, &ArrowType::Binary)?
            }
            (Column::Array(array), DataType::Array(element)) => {
                let values = self.array(&array.values, element)?;
                Arc::new(ListArray::try_new(
                    field("item", &values, element).into(),
                    short_offsets(&array.offsets)?,
                    values,
                    None,
                )?)
            }
            // A Map, which is held as an array of pairs.
            (Column::Array(array), _) => {
                let entries = self.members(&array.values, base, |index| ["key", "value"][index.min(1)].into())?;
                let field = ArrowField::new("entries", ArrowType::Struct(entries.fields().clone()), false);
                Arc::new(MapArray::try_new(field.into(), short_offsets(&array.offsets)?, entries, None, false)?)
            }
            (_, DataType::Tuple(members)) => {
                let name = |index: usize| members[index].name.clone().unwrap_or_else(|| (index + 1).to_string());
                Arc::new(self.members(column, base, name)?)
            }
            (_, _) if let Some(members) = base.enum_values() => {
                let name = |&number: &i16| members.name_of(number).unwrap_or_default();
                let (offsets, bytes, _) =
                    StringArray::from_iter_values(column.to_numbers()?.iter().map(name)).into_parts();
                Arc::new(StringArray::try_new(offsets, bytes, nulls)?)
            }
            _ => {
                let (arrow_type, numbers) = self.numbers(column, base)?;
                let buffer = match_number!(&numbers, values => values.inner().clone(), _ => return Err(column.mismatch("numbers")));
                let data = arrow_array::new_empty_array(&arrow_type).to_data().into_builder();
                arrow_array::make_array(data.len(column.len()).buffers(vec![buffer]).nulls(nulls).build()?)
            }
        })
    }

    fn members(&self, tuple: &Column, base: &DataType, name: impl Fn(usize) -> String) -> Result<StructArray> {
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for (index, (column, member)) in tuple.fields()?.iter().zip(base.members()).enumerate() {
            arrays.push(self.array(column, member)?);
            fields.push(field(name(index), &arrays[index], member));
        }
        Ok(StructArray::try_new_with_length(Fields::from(fields), arrays, None, tuple.len())?)
    }

    /// The Arrow type of a column of numbers, and the numbers in that type's width and unit.
    fn numbers(&self, column: &Column, base: &DataType) -> Result<(ArrowType, Column)> {
        let same = match base {
            DataType::Date => return Ok((ArrowType::Date32, Column::I32(column.to_numbers()?))),
            DataType::Decimal { precision, scale } if base.exceeds_i128() => {
                return Ok((ArrowType::Decimal256(*precision, *scale as i8), column.clone()));
            }
            DataType::Decimal { precision, scale } => {
                return Ok((ArrowType::Decimal128(*precision, *scale as i8), Column::I128(column.to_numbers()?)));
            }
            DataType::DateTime(_) | DataType::DateTime64(..) => {
                // Arrow's units go by thousands: take the coarsest that loses no digit.
                let thousands = base.scale().div_ceil(3).clamp(u8::from(!self.has_seconds), 3);
                let units = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
                let factor = 10i64.pow((3 * thousands).saturating_sub(base.scale()).into());
                let ticks: Vec<i64> =
                    column.to_numbers::<i64>()?.iter().map(|ticks| ticks.saturating_mul(factor)).collect();
                let zone = base.zone_or(&self.zone);
                let zone = Some(zone.fixed_offset().unwrap_or(zone.name()).into());
                return Ok((ArrowType::Timestamp(units[thousands as usize], zone), ticks.into()));
            }
            DataType::Date32 => ArrowType::Date32,
            DataType::UInt8 => ArrowType::UInt8,
            DataType::UInt16 => ArrowType::UInt16,
            DataType::UInt32 | DataType::Ipv4 => ArrowType::UInt32,
            DataType::UInt64 => ArrowType::UInt64,
            DataType::Int8 => ArrowType::Int8,
            DataType::Int16 => ArrowType::Int16,
            DataType::Int32 => ArrowType::Int32,
            // Arrow has no such integers, so they go as their little-endian bytes, as in ClickHouse.
            DataType::UInt128 | DataType::Int128 => ArrowType::FixedSizeBinary(16),
            DataType::Int256 => ArrowType::FixedSizeBinary(32),
            DataType::Float32 => ArrowType::Float32,
            DataType::Float64 => ArrowType::Float64,
            DataType::Int64 | DataType::Interval(_) => ArrowType::Int64,
            // `array` has dealt with these.
            DataType::Nothing
            | DataType::Bool
            | DataType::String
            | DataType::FixedString(_)
            | DataType::Uuid
            | DataType::Ipv6
            | DataType::Json(_)
            | DataType::Dynamic
            | DataType::Enum8(_)
            | DataType::Enum16(_)
            | DataType::Array(_)
            | DataType::Tuple(_)
            | DataType::Map(..)
            | DataType::Nullable(_)
            | DataType::LowCardinality(_)
            | DataType::AggregateFunction(_)
            | DataType::SimpleAggregateFunction(_) => return Err(column.mismatch(&base.to_string())),
        };
        Ok((same, column.clone()))
    }
}

/// Our offsets as Arrow's, without a copy.
fn to_arrow_offsets(offsets: &tally_types::Buffer<u64>) -> arrow_buffer::OffsetBuffer<i64> {
    arrow_buffer::OffsetBuffer::new(offsets.inner().clone().into())
}
