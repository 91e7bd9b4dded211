//! The footer of a Parquet file: mends what some writers get wrong, and chooses the Arrow type of each column.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType as ArrowType, Field as ArrowField, FieldRef, Schema as ArrowSchema, TimeUnit};
use base64::Engine;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, ProjectionMask};
use parquet::basic::{LogicalType, Type as PhysicalType};
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataReader};
use tally_types::{Result, error};

use super::meanings::marked_as_uuid;
use super::parquet::{batches, refusal};
use super::{guarded, ipc};
use crate::input::spool::Spool;

/// Reads the footer. `wants_nanoseconds` says by a column's name whether digits beyond microseconds are of any use.
pub(super) fn load(spool: &Spool, wants_nanoseconds: &dyn Fn(&str) -> bool) -> Result<ArrowReaderMetadata> {
    guarded(|| {
        let footer = mended(ParquetMetaDataReader::new().parse_and_finish(spool).map_err(refusal)?)?;
        let plain = ArrowReaderMetadata::try_new(Arc::new(footer), ArrowReaderOptions::new()).map_err(refusal)?;

        // INT96 holds any day to the nanosecond, but 64 bits of nanoseconds reach only from 1677 to 2262. So such a
        // column is read in microseconds, unless a first pass shows that nanoseconds can hold it.
        let leaves = plain.parquet_schema();
        let mut units = vec![TimeUnit::Microsecond; leaves.num_columns()];
        let coarse = retyped(&plain, &units)?;
        for (leaf, column) in leaves.columns().iter().enumerate() {
            let is_int96 = column.physical_type() == PhysicalType::INT96;
            let name = leaves.get_column_root(leaf).name();
            if is_int96 && wants_nanoseconds(name) && fits_nanoseconds(spool, &coarse, leaf)? {
                units[leaf] = TimeUnit::Nanosecond;
            }
        }
        Ok(keeping_dictionaries(retyped(&plain, &units)?))
    })
}

/// Some writers leave the file's count of rows at zero, or write an offset of zero where there is no dictionary.
fn mended(footer: ParquetMetaData) -> Result<ParquetMetaData> {
    let mut groups = footer.row_groups().to_vec();
    let mut rows = 0i64;
    for group in &mut groups {
        if group.num_rows() < 0 {
            return Err(error!(INCORRECT_DATA, "A Parquet row group has {} rows", group.num_rows()));
        }
        rows = rows.saturating_add(group.num_rows());

        for chunk in group.columns_mut() {
            if chunk.dictionary_page_offset() == Some(0) {
                *chunk = chunk.clone().into_builder().set_dictionary_page_offset(None).build().map_err(refusal)?;
            }
        }
    }

    let file = footer.file_metadata();
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(String::from),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    Ok(ParquetMetaData::new(file, groups))
}

/// The schema that a writer built on Arrow has left in the footer.
fn writers_schema(footer: &ParquetMetaData) -> Option<ArrowSchema> {
    let entry = footer.file_metadata().key_value_metadata()?.iter().find(|entry| entry.key == ARROW_SCHEMA_META_KEY)?;
    let frame = base64::prelude::BASE64_STANDARD.decode(entry.value.as_ref()?).ok()?;
    arrow_ipc::convert::try_fb_to_schema(ipc::message(&frame).ok()?.header_as_schema()?).ok()
}

/// A copy of a field in which `change` has replaced each field that has no members, in the order of Parquet's leaves.
fn map_leaves(field: &FieldRef, change: &mut dyn FnMut(&ArrowField) -> ArrowField) -> FieldRef {
    let data_type = match field.data_type() {
        ArrowType::List(item) => ArrowType::List(map_leaves(item, change)),
        ArrowType::LargeList(item) => ArrowType::LargeList(map_leaves(item, change)),
        ArrowType::ListView(item) => ArrowType::ListView(map_leaves(item, change)),
        ArrowType::LargeListView(item) => ArrowType::LargeListView(map_leaves(item, change)),
        ArrowType::FixedSizeList(item, size) => ArrowType::FixedSizeList(map_leaves(item, change), *size),
        ArrowType::Map(entries, is_sorted) => ArrowType::Map(map_leaves(entries, change), *is_sorted),
        ArrowType::Struct(members) => {
            ArrowType::Struct(members.iter().map(|member| map_leaves(member, change)).collect())
        }
        _ => return Arc::new(change(field)),
    };
    Arc::new((**field).clone().with_data_type(data_type))
}

/// The zone that the writer gave each leaf. The library drops it wherever the writer changed the unit of time.
fn writers_zones(footer: &ParquetMetaData) -> Vec<Option<Arc<str>>> {
    let mut zones = Vec::new();
    for field in writers_schema(footer).iter().flat_map(|schema| schema.fields()) {
        map_leaves(field, &mut |leaf| {
            zones.push(if let ArrowType::Timestamp(_, zone) = leaf.data_type() { zone.clone() } else { None });
            leaf.clone()
        });
    }
    zones
}

/// Marks the UUIDs, restores the zones, and gives each INT96 leaf its unit in `int96_units`.
fn retyped(plain: &ArrowReaderMetadata, int96_units: &[TimeUnit]) -> Result<ArrowReaderMetadata> {
    let zones = writers_zones(plain.metadata());
    let mut leaves = plain.parquet_schema().columns().iter().enumerate();
    let mut change = |field: &ArrowField| {
        let field = field.clone();
        let Some((leaf, column)) = leaves.next() else { return field };
        if column.logical_type_ref() == Some(&LogicalType::Uuid) {
            return marked_as_uuid(field);
        }

        let ArrowType::Timestamp(unit, zone) = field.data_type().clone() else { return field };
        let unit = if column.physical_type() == PhysicalType::INT96 { int96_units[leaf] } else { unit };
        field.with_data_type(ArrowType::Timestamp(unit, zones.get(leaf).cloned().flatten().or(zone)))
    };

    let fields: Vec<_> = plain.schema().fields().iter().map(|field| map_leaves(field, &mut change)).collect();
    if fields[..] == plain.schema().fields()[..] {
        return Ok(plain.clone());
    }
    with_fields(plain, fields)
}

fn with_fields(metadata: &ArrowReaderMetadata, fields: Vec<FieldRef>) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_schema(Arc::new(ArrowSchema::new(fields)));
    ArrowReaderMetadata::try_new(metadata.metadata().clone(), options).map_err(refusal)
}

/// Whether all the times of a leaf, which `metadata` reads in microseconds, could be counted in nanoseconds.
fn fits_nanoseconds(spool: &Spool, metadata: &ArrowReaderMetadata, leaf: usize) -> Result<bool> {
    let leaves = metadata.parquet_schema();
    let projection = ProjectionMask::roots(leaves, [leaves.get_column_root_idx(leaf)]);
    for group in 0..metadata.metadata().num_row_groups() {
        for batch in batches(spool, metadata, &projection, group)? {
            if batch?.columns().iter().any(has_distant_time) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn has_distant_time(array: &ArrayRef) -> bool {
    const MOST_MICROSECONDS: u64 = i64::MAX as u64 / 1000;
    if let Some(times) = array.as_primitive_opt::<TimestampMicrosecondType>() {
        return times.iter().flatten().any(|time| time.unsigned_abs() >= MOST_MICROSECONDS);
    }
    array.to_data().child_data().iter().any(|child| has_distant_time(&arrow_array::make_array(child.clone())))
}

/// Asks for the strings that the file holds as dictionaries to stay so.
fn keeping_dictionaries(metadata: ArrowReaderMetadata) -> ArrowReaderMetadata {
    let chunks = metadata.metadata().row_groups().first().map_or(&[][..], |group| group.columns());
    let field = |field: &FieldRef| {
        let is_coded = |chunk: &parquet::file::metadata::ColumnChunkMetaData| {
            chunk.dictionary_page_offset().is_some() && chunk.column_path().parts() == [field.name().clone()]
        };
        match field.data_type() {
            ArrowType::Utf8 | ArrowType::LargeUtf8 | ArrowType::Binary if chunks.iter().any(is_coded) => {
                let coded = ArrowType::Dictionary(ArrowType::Int32.into(), field.data_type().clone().into());
                Arc::new((**field).clone().with_data_type(coded))
            }
            _ => field.clone(),
        }
    };

    let fields = metadata.schema().fields().iter().map(field).collect();
    with_fields(&metadata, fields).unwrap_or(metadata)
}
