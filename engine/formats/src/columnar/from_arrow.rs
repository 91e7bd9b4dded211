//! Arrow batches as blocks.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{AnyDictionaryArray, Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType as ArrowType, Field as ArrowField};
use tally_types::{
    Buffer, Column, DataType, DictColumn, Error, Field, Native, Result, Schema, Settings, StrColumn, TimeZone,
    TupleField, bail, match_native_type,
};

use super::meanings::{Period, is_uuid, scale_of, times_of_day};
use crate::InputBlock;
use crate::input::conform::{assemble, conform_field};
use crate::input::source::MAX_BLOCK_BYTES;

/// The type that holds the values of an Arrow type. Scalars are Nullable, as any Arrow value may be.
///
/// A time of day is text, unless the type that it is `wanted` in is a number.
fn natural_type(arrow: &ArrowType, wanted: Option<&DataType>) -> Result<DataType> {
    use ArrowType as A;
    let wanted = wanted.map(DataType::base);
    let element = wanted.and_then(DataType::element);

    let scalar = match arrow {
        A::Null => DataType::Nothing,
        A::Boolean => DataType::Bool,
        A::UInt8 => DataType::UInt8,
        A::UInt16 => DataType::UInt16,
        A::UInt32 => DataType::UInt32,
        A::UInt64 => DataType::UInt64,
        A::Int8 => DataType::Int8,
        A::Int16 => DataType::Int16,
        A::Time32(_) | A::Time64(_) if !wanted.is_some_and(DataType::is_number) => DataType::String,
        A::Int32 | A::Time32(_) => DataType::Int32,
        A::Int64 | A::Time64(_) | A::Duration(_) => DataType::Int64,
        A::Float16 | A::Float32 => DataType::Float32,
        A::Float64 => DataType::Float64,
        A::Decimal32(digits, scale)
        | A::Decimal64(digits, scale)
        | A::Decimal128(digits, scale)
        | A::Decimal256(digits, scale) => DataType::decimal((*digits).into(), (*scale).into())?,
        A::Utf8 | A::LargeUtf8 | A::Utf8View | A::Binary | A::LargeBinary | A::BinaryView => DataType::String,
        A::FixedSizeBinary(width @ 1..) => DataType::FixedString(*width as usize),
        A::Date32 => DataType::Date32,
        A::Date64 => DataType::DateTime64(3, None),
        A::Timestamp(unit, zone) => {
            let zone = zone.as_ref().and_then(|name| TimeZone::of_offset(name).or_else(|| TimeZone::named(name).ok()));
            DataType::DateTime64(scale_of(*unit), zone)
        }
        A::Dictionary(_, values) => return natural_type(values, wanted),
        A::List(item) | A::LargeList(item) | A::FixedSizeList(item, _) => {
            DataType::array(member_type(item, element.as_ref())?)
        }
        A::Map(entries, _) => match member_type(entries, element.as_ref())?.members().as_slice() {
            [key, value] => DataType::Map(key.base().clone().into(), (*value).clone().into()),
            _ => return Err(Error::unsupported("A map whose entries are not pairs")),
        },
        A::Struct(fields) => {
            let targets = if let Some(DataType::Tuple(targets)) = wanted { &targets[..] } else { &[] };
            let mut members = Vec::new();
            for (position, field) in fields.iter().enumerate() {
                let namesake = targets.iter().find(|target| target.name.as_ref() == Some(field.name()));
                let wanted = namesake.or(targets.get(position)).map(|target| &target.data_type);
                members.push(TupleField { name: Some(field.name().clone()), data_type: member_type(field, wanted)? });
            }
            DataType::Tuple(members)
        }
        other => return Err(Error::unsupported(format!("The Arrow type {other}"))),
    };
    Ok(scalar.nullable())
}

/// As [`natural_type`], for a field, which may be marked as holding UUIDs.
fn member_type(field: &ArrowField, wanted: Option<&DataType>) -> Result<DataType> {
    if is_uuid(field) { Ok(DataType::Uuid.nullable()) } else { natural_type(field.data_type(), wanted) }
}

pub(super) fn natural_schema(schema: &arrow_schema::Schema) -> Result<Schema> {
    let field = |field: &arrow_schema::FieldRef| {
        let data_type = match Period::of(field) {
            Some(period) => period.data_type().nullable(),
            None => member_type(field, None)?,
        };
        Ok(Field::new(field.name(), if field.is_nullable() { data_type } else { data_type.base().clone() }))
    };
    schema.fields().iter().map(field).collect()
}

/// The offsets of a slice of a list, counted from zero, and the range of the values that they cover.
fn rebased<T: Native>(offsets: &[T]) -> (Vec<u64>, std::ops::Range<usize>) {
    let first = offsets[0].as_usize();
    let last = offsets[offsets.len() - 1].as_usize();
    (offsets.iter().map(|offset| (offset.as_usize() - first) as u64).collect(), first..last)
}

fn list<T: Native>(offsets: &[T], values: &dyn Array, data_type: &DataType) -> Result<Column> {
    let (offsets, range) = rebased(offsets);
    let element = data_type.element().ok_or_else(|| Error::internal("a list without elements"))?;
    Ok(Column::array(offsets, to_column(&values.slice(range.start, range.len()), &element)?))
}

/// Rows that share their strings, as in a dictionary, take each one's bytes again once they are stored.
fn check_shared_bytes(mut bytes: impl Iterator<Item = usize>) -> Result<()> {
    if bytes.try_fold(MAX_BLOCK_BYTES, usize::checked_sub).is_none() {
        bail!(TOO_LARGE_ARRAY_SIZE, "The values of one batch of a column are over {} MiB", MAX_BLOCK_BYTES >> 20);
    }
    Ok(())
}

/// A dictionary's keys, if the rows that they make of its entries, `values`, are within the limit.
fn checked_codes(dictionary: &dyn AnyDictionaryArray, values: &Column) -> Result<Buffer<u32>> {
    let keys = arrow_array::make_array(dictionary.keys().to_data());
    let codes: Buffer<u32> = match to_column(&keys, natural_type(keys.data_type(), None)?.base())? {
        Column::I32(codes) => codes.into_inner().into(),
        other => other.to_numbers()?,
    };

    let known = codes.iter().filter(|&&code| (code as usize) < values.len());
    match values.split_nulls().1 {
        // Even if every row took the whole dictionary, the batch would fit.
        _ if values.byte_size().saturating_mul(codes.len()) <= MAX_BLOCK_BYTES => {}
        Column::Str(entries) => check_shared_bytes(known.map(|&code| entries.get(code as usize).len()))?,
        Column::Array(_) | Column::Tuple(_) => check_shared_bytes(known.map(|&code| values.take(&[code]).byte_size()))?,
        _ => {}
    }
    Ok(codes)
}

/// The array in `data_type`, which is its natural type, or that type without Nullable.
fn to_column(array: &ArrayRef, data_type: &DataType) -> Result<Column> {
    use ArrowType as A;
    let base = data_type.base();
    let rows = array.len();
    let through = |simpler: ArrowType| to_column(&arrow_cast::cast(array, &simpler)?, data_type);

    let values = match array.data_type() {
        A::Null => return Ok(Column::defaults(data_type, rows).flatten()),
        A::Dictionary(_, values) => {
            let dictionary = array.as_any_dictionary();
            checked_codes(dictionary, &to_column(dictionary.values(), natural_type(values, None)?.base())?)?;
            return through((**values).clone());
        }
        A::Utf8View => return through(A::BinaryView),
        A::BinaryView => {
            check_shared_bytes(array.as_binary_view().lengths().map(|length| length as usize))?;
            return through(A::LargeBinary);
        }
        A::Time32(unit) | A::Time64(unit) if *base == DataType::String => {
            let ticks = to_column(array, natural_type(array.data_type(), Some(&DataType::Int64))?.base())?;
            times_of_day(&ticks.to_numbers::<i64>()?, *unit)?
        }
        A::Float16 => return through(A::Float32),
        A::FixedSizeList(item, _) => return through(A::LargeList(item.clone())),
        A::Utf8 | A::LargeUtf8 | A::Binary | A::FixedSizeBinary(_) => {
            return through(A::LargeBinary);
        }
        A::LargeBinary => {
            let strings = array.as_binary::<i64>();
            let offsets = strings.offsets().inner().inner().clone().into();
            Column::Str(StrColumn { offsets, bytes: strings.values().clone().into() })
        }
        A::Boolean => array.as_boolean().values().iter().map(u8::from).collect::<Vec<_>>().into(),
        A::List(_) => list(array.as_list::<i32>().offsets(), array.as_list::<i32>().values(), base)?,
        A::LargeList(_) => list(array.as_list::<i64>().offsets(), array.as_list::<i64>().values(), base)?,
        A::Map(..) => list(array.as_map().offsets(), array.as_map().entries(), base)?,
        A::Struct(_) => {
            let members = array.as_struct().columns().iter().zip(base.members());
            Column::tuple(members.map(|(array, member)| to_column(array, member)).collect::<Result<_>>()?, rows)
        }
        primitive => {
            // Take the buffer in Arrow's width, and then bring the numbers to ours.
            let data = array.to_data();
            let stored = match primitive {
                A::Decimal32(..) => &DataType::Int32,
                A::Decimal64(..) => &DataType::Int64,
                A::Decimal128(..) => &DataType::Int128,
                A::Decimal256(..) => &DataType::Int256,
                _ => base,
            };
            let unknown = || Err(Error::unsupported(format!("The Arrow type {primitive}")));
            let numbers = match_native_type!(stored, T => {
                T::into_column(Buffer::<T>::new(data.buffers()[0].clone(), data.offset(), rows))
            }, _ => return unknown());
            match_native_type!(base, T => T::into_column(numbers.to_numbers::<T>()?), _ => return unknown())
        }
    };

    if !data_type.is_nullable() {
        return Ok(values);
    }
    let nulls = match array.nulls() {
        Some(validity) => validity.iter().map(|is_valid| u8::from(!is_valid)).collect(),
        None => vec![0; rows],
    };
    Ok(Column::nullable(nulls, values))
}

/// Converts the batches of one stream.
#[derive(Clone)]
pub(super) struct Converter {
    schema: Schema,
    settings: Settings,
    /// For each column of a batch, its place in the schema.
    places: Vec<Option<usize>>,
    /// For each column of a batch, its last dictionary and ours for it: batches that share one go on sharing it.
    dictionaries: Vec<Option<(ArrayRef, Arc<Column>)>>,
}

impl Converter {
    pub fn new(schema: &[Field], places: Vec<Option<usize>>, settings: &Settings) -> Self {
        Converter {
            schema: schema.to_vec(),
            settings: settings.clone(),
            dictionaries: vec![None; places.len()],
            places,
        }
    }

    pub fn convert(&mut self, batch: &RecordBatch) -> Result<InputBlock> {
        let mut given = Vec::new();
        for (index, array) in batch.columns().iter().enumerate() {
            let Some(&Some(place)) = self.places.get(index) else { continue };
            let field = batch.schema_ref().field(index);
            let target = &self.schema[place].data_type;
            let period = Period::of(field).filter(|_| !target.base().is_number());
            let mut from = member_type(field, Some(target))?;
            if array.logical_null_count() == 0 {
                from = from.base().clone();
            }

            let mut column = match array.as_any_dictionary_opt() {
                Some(dictionary) if from == DataType::String => self.dictionary(index, dictionary)?,
                _ => to_column(array, &from)?,
            };
            if let Some(period) = period {
                column = period.starts(&column).map_err(|error| error.context(format!("Column {}", field.name())))?;
                from = if from.is_nullable() { period.data_type().nullable() } else { period.data_type() };
            }
            given.push((place, conform_field(&column, &from, &self.schema[place], &self.settings)?));
        }
        Ok(assemble(&self.schema, batch.num_rows(), given))
    }

    fn dictionary(&mut self, index: usize, dictionary: &dyn AnyDictionaryArray) -> Result<Column> {
        let entries = dictionary.values();
        let values = match &self.dictionaries[index] {
            Some((last, ours)) if last.to_data().ptr_eq(&entries.to_data()) => ours.clone(),
            _ => Arc::new(to_column(entries, &DataType::String)?),
        };
        self.dictionaries[index] = Some((entries.clone(), values.clone()));
        Ok(Column::Dict(DictColumn { codes: checked_codes(dictionary, &values)?, values }))
    }
}
