//! Sets of integers as Roaring bitmaps. A state is the portable form of a 64-bit one, or empty before any row.

use std::sync::{Arc, LazyLock};

use roaring::RoaringTreemap;
use tally_types::{AggregateSignature, Column, DataType, Result, StrBuilder, error};

use crate::accumulator::with_input;
use crate::declaration::{Call, Counting, Declaration, OnlyNulls, declare};
use crate::{Accumulator, AggregateFunction, Groups, Name};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare(GROUP_BITMAP, group_bitmap)
        .takes("(x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .about("The number of distinct integers. Its state is a bitmap, which the [bitmap functions](bitmaps.md) take.")
        .example("groupBitmap(number % 3) FROM numbers(5)", "3"),
    declare("groupBitmapAnd", |call| of_bitmaps(call, |kept, new| *kept &= new))
        .takes("(bitmap)")
        .about("The number of integers that are in all of the bitmaps. Its state is their bitmap.")
        .example("groupBitmapAnd(bitmapBuild([number, 7])) FROM numbers(3)", "1"),
    declare("groupBitmapOr", |call| of_bitmaps(call, union))
        .takes("(bitmap)")
        .about("The number of integers that are in any of the bitmaps. Its state is their bitmap.")
        .example("groupBitmapOr(bitmapBuild([number, 7])) FROM numbers(3)", "4"),
    declare("groupBitmapXor", |call| of_bitmaps(call, |kept, new| *kept ^= new))
        .takes("(bitmap)")
        .about("The number of integers that are in an odd number of the bitmaps. Its state is their bitmap.")
        .example("groupBitmapXor(bitmapBuild([number, 7])) FROM numbers(2)", "2"),
];

const GROUP_BITMAP: &str = "groupBitmap";

/// A set of integers. A negative one is held as its 64 bits.
pub type Bitmap = RoaringTreemap;

/// The type of a bitmap of these integers, if they can be in one.
pub fn bitmap_type(element: &DataType) -> Option<DataType> {
    let signature =
        AggregateSignature { name: GROUP_BITMAP.into(), parameters: vec![], arguments: vec![element.clone()] };
    fits_bitmap(element).then(|| DataType::AggregateFunction(Arc::new(signature)))
}

fn fits_bitmap(element: &DataType) -> bool {
    element.is_integer() && !element.is_wide_integer()
}

/// The type of its integers, if this is the type of a bitmap.
pub fn bitmap_element(data_type: &DataType) -> Option<DataType> {
    let DataType::AggregateFunction(signature) = data_type else { return None };
    let name = Name::parse(&signature.name)?.without_conditions();
    if !name.is_bare() || !FUNCTIONS.iter().any(|function| function.name == name.declaration.name) {
        return None;
    }

    let argument = signature.arguments.first()?.base();
    if fits_bitmap(argument) { Some(argument.clone()) } else { bitmap_element(argument) }
}

/// All of the functions above store their states as this one does.
static STORED: LazyLock<AggregateFunction> = LazyLock::new(|| {
    let signature = AggregateSignature { name: GROUP_BITMAP.into(), parameters: vec![], arguments: vec![] };
    AggregateFunction { signature: Arc::new(signature), ..combined_by(union) }
});

/// The bitmaps of a column, one at a time.
pub fn read_bitmaps(column: &Column) -> Result<impl Iterator<Item = Result<Bitmap>> + use<>> {
    let states = STORED.deserialize(column)?.strings()?.clone();
    Ok((0..states.len()).map(move |row| Ok(decode(states.get(row))?.unwrap_or_default())))
}

/// A column of bitmaps.
pub fn write_bitmaps(bitmaps: impl Iterator<Item = Result<Bitmap>>) -> Result<Column> {
    let mut states = StrBuilder::default();
    for bitmap in bitmaps {
        bitmap?.serialize_into(&mut states.bytes)?;
        states.end_row();
    }
    Ok(STORED.serialize(&states.finish().into()))
}

fn decode(state: &[u8]) -> Result<Option<Bitmap>> {
    if state.is_empty() {
        return Ok(None);
    }
    Bitmap::deserialize_from(state)
        .map(Some)
        .map_err(|problem| error!(INCORRECT_DATA, "A value is no bitmap: {problem}"))
}

type Combine = fn(&mut Bitmap, Bitmap);

fn union(kept: &mut Bitmap, new: Bitmap) {
    *kept |= new;
}

fn combined_by(combine: Combine) -> AggregateFunction {
    let make = move || Bitmaps { combine, groups: Vec::new(), measured_bytes: 0, added_bytes: 0 };
    AggregateFunction::new(DataType::String, make).then(DataType::UInt64, |states| {
        let mut sizes = Vec::with_capacity(states.len());
        for state in states.strings()?.iter() {
            sizes.push(decode(state)?.map_or(0, |bitmap| bitmap.len()));
        }
        Ok(sizes.into())
    })
}

fn group_bitmap(call: &Call) -> Option<AggregateFunction> {
    fits_bitmap(call.only()?).then(|| combined_by(union))
}

fn of_bitmaps(call: &Call, combine: Combine) -> Option<AggregateFunction> {
    bitmap_element(call.only()?)?;
    Some(with_input(combined_by(combine), |bitmaps, groups, args| {
        bitmaps.merge(groups, &STORED.deserialize(&args[0])?)
    }))
}

struct Bitmaps {
    combine: Combine,
    groups: Vec<Option<Bitmap>>,
    /// Measuring visits every bitmap, so between two times the growth is only guessed at, generously.
    measured_bytes: usize,
    added_bytes: usize,
}

impl Bitmaps {
    /// About what a bitmap takes in memory for each byte of its stored form, if it is sparse.
    const OVERHEAD: usize = 4;

    fn grow(&mut self, stored_bytes: usize) {
        self.added_bytes += Self::OVERHEAD * stored_bytes;
        if self.added_bytes > self.measured_bytes.max(1 << 20) + self.groups.len() {
            let stored: usize = self.groups.iter().flatten().map(Bitmap::serialized_size).sum();
            self.measured_bytes = Self::OVERHEAD * stored;
            self.added_bytes = 0;
        }
    }
}

impl Accumulator for Bitmaps {
    fn resize(&mut self, groups: usize) {
        self.groups.resize(groups, None);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        const MOST_BYTES_OF_A_VALUE: usize = 22;
        let values = args[0].to_numbers::<u64>()?;

        let mut added = 0;
        groups.for_each_run(|group, rows| {
            let bitmap = self.groups[group].get_or_insert_default();
            for &value in &values[rows] {
                added += usize::from(bitmap.insert(value));
            }
        });
        self.grow(added * MOST_BYTES_OF_A_VALUE);
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        for (&group, state) in groups.numbers().iter().zip(states.strings()?.iter()) {
            let Some(new) = decode(state)? else { continue };
            match &mut self.groups[group as usize] {
                Some(kept) => (self.combine)(kept, new),
                empty => *empty = Some(new),
            }
            self.grow(state.len());
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        self.measured_bytes = 0;
        self.added_bytes = 0;

        let mut states = StrBuilder::default();
        for bitmap in std::mem::take(&mut self.groups) {
            if let Some(bitmap) = bitmap {
                bitmap.serialize_into(&mut states.bytes)?;
            }
            states.end_row();
        }
        Ok(states.finish().into())
    }

    fn byte_size(&self) -> usize {
        self.groups.capacity() * size_of::<Option<Bitmap>>() + self.measured_bytes + self.added_bytes
    }
}
