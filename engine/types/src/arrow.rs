//! Columns as Arrow arrays of the same physical layout, and blocks as compressed Arrow streams.
//!
//! This is the form for the wire and for spill files. It needs no schema, and keeps `Const` and `Dict` encodings.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrayRef, DictionaryArray, LargeBinaryArray, LargeListArray, PrimitiveArray, RecordBatch,
    RecordBatchOptions, StructArray,
};
use arrow_buffer::OffsetBuffer;
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::{ArrowError, DataType as ArrowType, Field, Fields, Schema};

use crate::{Block, Buffer, Column, Error, Result, StrColumn, bail, error};

/// Names the first field of the struct that holds a nullable column: its marks, beside its values.
const NULLS: &str = "nulls";

/// Small batches gain nothing from compression.
const COMPRESS_FROM_BYTES: usize = 4096;

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, io) => io.into(),
            other => error!(INCORRECT_DATA, "{other}"),
        }
    }
}

/// Our offsets as Arrow's, without a copy.
pub fn to_arrow_offsets(offsets: &Buffer<u64>) -> OffsetBuffer<i64> {
    OffsetBuffer::new(offsets.inner().clone().into())
}

fn primitive<T: ArrowPrimitiveType>(values: &Buffer<T::Native>) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(values.clone(), None))
}

fn field(name: impl Into<String>, array: &ArrayRef) -> Field {
    Field::new(name, array.data_type().clone(), false)
}

fn numbered_fields(arrays: &[ArrayRef]) -> Fields {
    arrays.iter().enumerate().map(|(index, array)| field(index.to_string(), array)).collect()
}

fn to_array(column: &Column) -> Result<ArrayRef> {
    Ok(match column {
        Column::U8(values) => primitive::<UInt8Type>(values),
        Column::U16(values) => primitive::<UInt16Type>(values),
        Column::U32(values) => primitive::<UInt32Type>(values),
        Column::U64(values) => primitive::<UInt64Type>(values),
        Column::I8(values) => primitive::<Int8Type>(values),
        Column::I16(values) => primitive::<Int16Type>(values),
        Column::I32(values) => primitive::<Int32Type>(values),
        Column::I64(values) => primitive::<Int64Type>(values),
        Column::I128(values) => primitive::<Decimal128Type>(values),
        Column::F32(values) => primitive::<Float32Type>(values),
        Column::F64(values) => primitive::<Float64Type>(values),
        Column::Str(strings) => Arc::new(LargeBinaryArray::try_new(
            to_arrow_offsets(&strings.offsets),
            strings.bytes.inner().clone(),
            None,
        )?),
        Column::Array(array) => {
            let values = to_array(&array.values)?;
            Arc::new(LargeListArray::try_new(
                field("item", &values).into(),
                to_arrow_offsets(&array.offsets),
                values,
                None,
            )?)
        }
        Column::Tuple(tuple) => {
            let arrays = tuple.fields.iter().map(to_array).collect::<Result<Vec<_>>>()?;
            Arc::new(StructArray::try_new_with_length(numbered_fields(&arrays), arrays, None, tuple.rows)?)
        }
        Column::Nullable(nullable) => {
            let (nulls, values) = (primitive::<UInt8Type>(&nullable.nulls), to_array(&nullable.values)?);
            let fields = vec![field(NULLS, &nulls), field("values", &values)];
            Arc::new(StructArray::try_new(fields.into(), vec![nulls, values], None)?)
        }
        Column::Const(constant) => {
            let codes = PrimitiveArray::<UInt8Type>::new(vec![0; constant.rows].into(), None);
            Arc::new(DictionaryArray::try_new(codes, to_array(&constant.value)?)?)
        }
        // A dictionary is sent with every batch, so it must pay for itself in this one.
        Column::Dict(dict) if dict.values.len() * 2 > dict.codes.len() => to_array(&column.flatten())?,
        Column::Dict(dict) => {
            let codes = PrimitiveArray::<UInt32Type>::new(dict.codes.clone(), None);
            Arc::new(DictionaryArray::try_new(codes, to_array(&dict.values)?)?)
        }
    })
}

fn from_array(array: &dyn Array) -> Result<Column> {
    fn numbers<T: ArrowPrimitiveType>(array: &dyn Array) -> Buffer<T::Native> {
        array.as_primitive::<T>().values().clone()
    }
    if array.null_count() > 0 {
        bail!(INCORRECT_DATA, "A block holds an Arrow null");
    }
    Ok(match array.data_type() {
        ArrowType::UInt8 => Column::U8(numbers::<UInt8Type>(array)),
        ArrowType::UInt16 => Column::U16(numbers::<UInt16Type>(array)),
        ArrowType::UInt32 => Column::U32(numbers::<UInt32Type>(array)),
        ArrowType::UInt64 => Column::U64(numbers::<UInt64Type>(array)),
        ArrowType::Int8 => Column::I8(numbers::<Int8Type>(array)),
        ArrowType::Int16 => Column::I16(numbers::<Int16Type>(array)),
        ArrowType::Int32 => Column::I32(numbers::<Int32Type>(array)),
        ArrowType::Int64 => Column::I64(numbers::<Int64Type>(array)),
        ArrowType::Decimal128(..) => Column::I128(numbers::<Decimal128Type>(array)),
        ArrowType::Float32 => Column::F32(numbers::<Float32Type>(array)),
        ArrowType::Float64 => Column::F64(numbers::<Float64Type>(array)),
        ArrowType::LargeBinary => {
            let strings = array.as_binary::<i64>();
            let offsets = strings.offsets().inner().inner().clone().into();
            Column::Str(StrColumn { offsets, bytes: strings.values().clone().into() })
        }
        ArrowType::LargeList(_) => {
            let list = array.as_list::<i64>();
            let (first, last) = (list.offsets()[0], list.offsets()[list.len()]);
            let offsets: Vec<u64> = list.offsets().iter().map(|offset| (offset - first) as u64).collect();
            Column::array(offsets, from_array(list.values())?.slice(first as usize..last as usize))
        }
        ArrowType::Struct(fields) => {
            let columns =
                array.as_struct().columns().iter().map(|array| from_array(array)).collect::<Result<Vec<_>>>()?;
            match columns.as_slice() {
                [Column::U8(nulls), values] if fields[0].name() == NULLS => {
                    Column::nullable(nulls.clone(), values.clone())
                }
                _ => Column::tuple(columns, array.len()),
            }
        }
        ArrowType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            match (from_array(dictionary.keys())?, from_array(dictionary.values())?) {
                (Column::U32(codes), values) => Column::dict(codes, values),
                (_, value) if value.len() == 1 => value.repeat_first(array.len()),
                _ => bail!(INCORRECT_DATA, "A block holds an unknown kind of dictionary"),
            }
        }
        other => bail!(INCORRECT_DATA, "A block holds the unexpected Arrow type {other}"),
    })
}

/// One block as a self-contained Arrow stream, compressed with LZ4.
pub fn encode_block(block: &Block) -> Result<Vec<u8>> {
    let arrays = block.columns.iter().map(to_array).collect::<Result<Vec<_>>>()?;
    let schema = Arc::new(Schema::new(numbered_fields(&arrays)));
    let options = RecordBatchOptions::new().with_row_count(Some(block.rows));
    let batch = RecordBatch::try_new_with_options(schema.clone(), arrays, &options)?;
    let compression = (block.byte_size() >= COMPRESS_FROM_BYTES).then_some(arrow_ipc::CompressionType::LZ4_FRAME);
    let options = IpcWriteOptions::default().try_with_compression(compression)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &schema, options)?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

/// Reads what [`encode_block`] wrote.
pub fn decode_block(bytes: &[u8]) -> Result<Block> {
    let read = || {
        let batch = StreamReader::try_new(bytes, None)?.next();
        let batch = batch.ok_or_else(|| error!(INCORRECT_DATA, "An encoded block holds no batch"))??;
        let columns = batch.columns().iter().map(|array| from_array(array)).collect::<Result<_>>()?;
        Ok(Block { columns, rows: batch.num_rows() })
    };
    // Arrow's reader asserts on some malformed buffers instead of returning an error.
    std::panic::catch_unwind(read).unwrap_or_else(|_| Err(error!(INCORRECT_DATA, "An encoded block is malformed")))
}
