//! Hash functions. They give ClickHouse's values, because users' sampling and placement depend on them.

use md5::{Digest, Md5};
use tally_types::key::mix;
use tally_types::{Column, DataType, Native, Result, match_number};

use crate::call::{Bound, Call, bound, flat};
use crate::cast::{is_numeric, relayout};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::unary;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("intHash32", integer_hash_32)
        .takes("(x)", 1..=1)
        .gives_arbitrary_bits()
        .about("A 32-bit hash of an integer.")
        .example("intHash32(42)", "1228623923"),
    declare("intHash64", integer_hash_64)
        .takes("(x)", 1..=1)
        .gives_arbitrary_bits()
        .about("A 64-bit hash of an integer.")
        .example("intHash64(42)", "11490350930367293593"),
    declare("cityHash64", |call| hash(call, CITY_HASH_64, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit CityHash of any values.")
        .example("cityHash64('a', 1)", "11051256024482834174"),
    declare("sipHash64", |call| hash(call, SIP_HASH_64, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit SipHash of any values.")
        .example("sipHash64('a', 1)", "4250079515201205511"),
    declare("xxHash32", |call| hash(call, XX_HASH_32, DataType::UInt32))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 32-bit xxHash of any values.")
        .example("xxHash32('a', 1)", "3392091522"),
    declare("xxHash64", |call| hash(call, XX_HASH_64, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit xxHash of any values.")
        .example("xxHash64('a', 1)", "5185765559643626421"),
    declare("halfMD5", |call| hash(call, HALF_MD5, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The first 8 bytes of the MD5 digest of any values, as a big-endian number.")
        .example("halfMD5('a')", "919145239626757800"),
    declare("MD5", md5_digest)
        .takes("(s)", 1..=1)
        .gives_arbitrary_bits()
        .about("The MD5 digest, as FixedString(16).")
        .example("hex(MD5('a'))", "0CC175B9C0F1B6A831C399E269772661"),
];

fn integer_hash_32(call: &Call) -> Bound {
    call.require(is_numeric(call.type_of(0)))?;
    bound(DataType::UInt32, |args, _| unary(&args[0], |x: u64| int_hash_32(x) as u32))
}

fn integer_hash_64(call: &Call) -> Bound {
    call.require(is_numeric(call.type_of(0)))?;
    bound(DataType::UInt64, |args, _| unary(&args[0], int_hash_64))
}

fn md5_digest(call: &Call) -> Bound {
    call.require(call.type_of(0).is_string() || *call.type_of(0) == DataType::Ipv6)?;
    flat(DataType::FixedString(16), |args, _| Ok(Column::Str(args[0].strings()?.iter().map(Md5::digest).collect())))
}

fn int_hash_64(key: u64) -> u64 {
    mix(key ^ 0x4CF2_D2BA_AE6D_A887)
}

fn int_hash_32(key: u64) -> u64 {
    let key = key ^ 0x75D9_543D_E018_BF45;
    let key = (!key).wrapping_add(key << 18);
    let key = (key ^ key.rotate_right(31)).wrapping_mul(21);
    let key = (key ^ key.rotate_right(11)).wrapping_mul(65);
    (key ^ key.rotate_right(22)) & 0xFFFF_FFFF
}

fn city_combine(low: u64, high: u64) -> u64 {
    const MULTIPLIER: u64 = 0x9ddf_ea08_eb38_2d69;
    let step = |a: u64, b: u64| {
        let product = (a ^ b).wrapping_mul(MULTIPLIER);
        product ^ product >> 47
    };
    step(high, step(low, high)).wrapping_mul(MULTIPLIER)
}

fn sip(bytes: &[u8]) -> u64 {
    siphasher::sip::SipHasher24::new().hash(bytes)
}

/// A number's or a string's bytes in memory.
pub fn value_bytes(column: &Column, row: usize) -> &[u8] {
    fn of_number<T: Native>(values: &tally_types::Buffer<T>, row: usize) -> &[u8] {
        &values.inner()[row * size_of::<T>()..][..size_of::<T>()]
    }
    match_number!(column, values => of_number(values, row), Column::Str(strings) => strings.get(row), _ => &[])
}

/// A hash of bytes, and how it extends to values of any type and to several of them.
#[derive(Clone, Copy)]
struct Hasher {
    of_bytes: fn(&[u8]) -> u64,
    combine: fn(u64, u64) -> u64,
    of_length: fn(u64) -> u64,
    of_null: u64,
    /// Numbers go through `intHash64` instead of `of_bytes`.
    mixes_numbers: bool,
}

impl Hasher {
    /// Folds a column into the hashes so far, which are `None` before the first. A tuple counts as its members.
    fn fold(self, column: &Column, data_type: &DataType, so_far: Option<Vec<u64>>) -> Result<Option<Vec<u64>>> {
        let join = |own: Vec<u64>| match &so_far {
            Some(before) => before.iter().zip(own).map(|(&before, own)| (self.combine)(before, own)).collect(),
            None => own,
        };
        Ok(Some(match column {
            Column::Tuple(tuple) => {
                let mut fields = tuple.fields.iter().zip(data_type.members());
                return fields.try_fold(so_far, |so_far, (field, data_type)| self.fold(field, data_type, so_far));
            }
            Column::Nullable(nullable) => {
                let of_nulls: Vec<u64> = join(vec![self.of_null; column.len()]);
                let hashes = self.fold(&nullable.values, data_type.base(), so_far)?.unwrap_or_default();
                (0..hashes.len()).map(|row| if column.is_null(row) { of_nulls[row] } else { hashes[row] }).collect()
            }
            // ClickHouse holds a UUID as two little-endian words.
            Column::Str(uuids) if *data_type == DataType::Uuid => {
                let swapped =
                    |uuid: &[u8]| uuid.chunks(8).flat_map(|half| half.iter().rev().copied()).collect::<Vec<_>>();
                join(uuids.iter().map(|uuid| (self.of_bytes)(&swapped(uuid))).collect())
            }
            Column::Array(array) => {
                let elements = self
                    .fold(&array.values, &data_type.element().unwrap_or(DataType::Nothing), None)?
                    .unwrap_or(vec![0; array.values.len()]);
                let starts: Vec<u64> = join(array.ranges().map(|range| (self.of_length)(range.len() as u64)).collect());
                starts
                    .into_iter()
                    .zip(array.ranges())
                    .map(|(start, range)| elements[range].iter().copied().fold(start, self.combine))
                    .collect()
            }
            Column::Str(_) | Column::U128(_) | Column::I128(_) | Column::I256(_) => {
                join((0..column.len()).map(|row| (self.of_bytes)(value_bytes(column, row))).collect())
            }
            _ if self.mixes_numbers && !matches!(data_type, DataType::Decimal { .. } | DataType::DateTime64(..)) => {
                let word =
                    |row| value_bytes(column, row).iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
                join((0..column.len()).map(|row| int_hash_64(word(row))).collect())
            }
            _ => join((0..column.len()).map(|row| (self.of_bytes)(value_bytes(column, row))).collect()),
        }))
    }
}

const XX_HASH_64: Hasher = Hasher {
    of_bytes: |bytes| twox_hash::XxHash64::oneshot(0, bytes),
    combine: city_combine,
    of_length: int_hash_64,
    of_null: 0xc58a_d2da_03d9_a871,
    mixes_numbers: false,
};

const XX_HASH_32: Hasher = Hasher {
    of_bytes: |bytes| twox_hash::XxHash32::oneshot(0, bytes).into(),
    combine: |a, b| int_hash_32(a) ^ b,
    of_length: int_hash_32,
    of_null: XX_HASH_64.of_null & 0xFFFF_FFFF,
    mixes_numbers: false,
};

const CITY_HASH_64: Hasher = Hasher { of_bytes: naive_cityhash::cityhash64, mixes_numbers: true, ..XX_HASH_64 };

const SIP_HASH_64: Hasher =
    Hasher { of_bytes: sip, combine: |a, b| sip(&(u128::from(b) << 64 | u128::from(a)).to_le_bytes()), ..XX_HASH_64 };

const HALF_MD5: Hasher = Hasher {
    of_bytes: half_md5,
    combine: |a, b| half_md5(&(u128::from(b) << 64 | u128::from(a)).to_le_bytes()),
    ..XX_HASH_64
};

fn half_md5(bytes: &[u8]) -> u64 {
    Md5::digest(bytes)[..8].iter().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

fn hash(call: &Call, hasher: Hasher, result: DataType) -> Bound {
    const OF_NOTHING: u64 = 0xe28d_bde7_fe22_e41c;
    let types = call.types();
    flat(result.clone(), move |args, rows| {
        let mut hashes = None;
        for (arg, data_type) in args.iter().zip(&types) {
            hashes = hasher.fold(arg, data_type, hashes)?;
        }
        relayout(&hashes.unwrap_or_else(|| vec![OF_NOTHING; rows]).into(), &result)
    })
}
