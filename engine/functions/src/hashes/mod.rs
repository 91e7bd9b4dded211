//! Hash functions. They give ClickHouse's values, because users' sampling and placement depend on them.

mod algorithms;
pub(crate) mod digests;
mod hasher;

use algorithms::{city_combine, half_md5, int_hash_32, int_hash_64, sip_64, sip_128};
use hasher::Hasher;
pub use hasher::value_bytes;
use tally_types::{Column, DataType, bail};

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
    declare("xxh3", |call| hash(call, XXH3, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit XXH3 of any values.")
        .example("xxh3('a', 1)", "977956593189362609"),
    declare("murmurHash2_32", |call| hash(call, MURMUR2_32, DataType::UInt32))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 32-bit MurmurHash2 of any values.")
        .example("murmurHash2_32('a', 1)", "131781587"),
    declare("murmurHash2_64", |call| hash(call, MURMUR2_64, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit MurmurHash2 of any values.")
        .example("murmurHash2_64('a', 1)", "94681588646514548"),
    declare("murmurHash3_32", |call| hash(call, MURMUR3_32, DataType::UInt32))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 32-bit MurmurHash3 of any values.")
        .example("murmurHash3_32('a', 1)", "1207595293"),
    declare("murmurHash3_64", |call| hash(call, MURMUR3_64, DataType::UInt64))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 64-bit MurmurHash3 of any values.")
        .example("murmurHash3_64('a', 1)", "8357035955791297655"),
    declare("murmurHash3_128", |call| wide_hash(call, MURMUR3_128))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("The 128-bit MurmurHash3 of any values, as FixedString(16).")
        .example("hex(murmurHash3_128('a', 1))", "FE633F57752EE7783ED3C4AACC463A10"),
    declare("sipHash128", |call| wide_hash(call, SIP_HASH_128))
        .takes("([x, ...])", 0..=MANY)
        .gives_arbitrary_bits()
        .about("ClickHouse's 128-bit SipHash of any values, as FixedString(16).")
        .example("hex(sipHash128('a', 1))", "B5A01918968E17466EF456E1C635DDD2"),
    declare("jumpConsistentHash", jump_consistent_hash)
        .takes("(key, buckets)", 2..=2)
        .about("A bucket from 0. When one is added, few keys change theirs.")
        .example("jumpConsistentHash(256, 4)", "3"),
];

fn integer_hash_32(call: &Call) -> Bound {
    call.require(is_numeric(call.type_of(0)))?;
    bound(DataType::UInt32, |args, _| unary(&args[0], |x: u64| int_hash_32(x) as u32))
}

fn integer_hash_64(call: &Call) -> Bound {
    call.require(is_numeric(call.type_of(0)))?;
    bound(DataType::UInt64, |args, _| unary(&args[0], int_hash_64))
}

fn jump_consistent_hash(call: &Call) -> Bound {
    call.expect("i")?;
    let Ok(buckets @ 1..) = i32::try_from(call.integer_or(1, 0)?) else {
        bail!(BAD_ARGUMENTS, "The number of buckets must be from 1 to {}", i32::MAX);
    };
    bound(DataType::Int32, move |args, _| unary(&args[0], |key: u64| algorithms::jump(key, buckets)))
}

const OF_NULL: u64 = 0xc58a_d2da_03d9_a871;

const fn hasher_32(of_bytes: fn(&[u8]) -> u64) -> Hasher<u64> {
    let combine = |a, b| int_hash_32(a) ^ b;
    Hasher { of_bytes, combine, of_length: int_hash_32, of_null: OF_NULL & 0xFFFF_FFFF, mixes_numbers: false }
}

const fn hasher_128(of_bytes: fn(&[u8]) -> u128, combine: fn(u128, u128) -> u128) -> Hasher<u128> {
    Hasher { of_bytes, combine, of_length: int_hash_32, of_null: OF_NULL, mixes_numbers: false }
}

const fn hasher(of_bytes: fn(&[u8]) -> u64, combine: fn(u64, u64) -> u64) -> Hasher<u64> {
    Hasher { of_bytes, combine, of_length: int_hash_64, of_null: OF_NULL, mixes_numbers: false }
}

const XX_HASH_32: Hasher<u64> = hasher_32(|bytes| twox_hash::XxHash32::oneshot(0, bytes).into());
const MURMUR2_32: Hasher<u64> = hasher_32(algorithms::murmur2_32);
const MURMUR3_32: Hasher<u64> = hasher_32(algorithms::murmur3_32);

const CITY_HASH_64: Hasher<u64> = Hasher { mixes_numbers: true, ..hasher(naive_cityhash::cityhash64, city_combine) };
const XX_HASH_64: Hasher<u64> = hasher(|bytes| twox_hash::XxHash64::oneshot(0, bytes), city_combine);
const XXH3: Hasher<u64> = hasher(twox_hash::XxHash3_64::oneshot, city_combine);
const MURMUR2_64: Hasher<u64> = hasher(algorithms::murmur2_64, |a, b| int_hash_64(a) ^ b);
const MURMUR3_64: Hasher<u64> = hasher(algorithms::murmur3_64, |a, b| int_hash_64(a) ^ b);

// These combine two hashes by hashing their bytes.
const SIP_HASH_64: Hasher<u64> = hasher(sip_64, |a, b| sip_64([a, b].map(u64::to_le_bytes).as_flattened()));
const HALF_MD5: Hasher<u64> = hasher(half_md5, |a, b| half_md5([a, b].map(u64::to_le_bytes).as_flattened()));
const SIP_HASH_128: Hasher<u128> = hasher_128(sip_128, |a, b| sip_128([a, b].map(u128::to_le_bytes).as_flattened()));
const MURMUR3_128: Hasher<u128> =
    hasher_128(algorithms::murmur3_128, |a, b| algorithms::murmur3_128([a, b].map(u128::to_le_bytes).as_flattened()));

fn hash(call: &Call, hasher: Hasher<u64>, result: DataType) -> Bound {
    let types = call.types();
    flat(result.clone(), move |args, rows| relayout(&hasher.hash_rows(args, &types, rows)?.into(), &result))
}

fn wide_hash(call: &Call, hasher: Hasher<u128>) -> Bound {
    let types = call.types();
    flat(DataType::FixedString(16), move |args, rows| {
        let hashes = hasher.hash_rows(args, &types, rows)?;
        Ok(Column::Str(hashes.into_iter().map(u128::to_le_bytes).collect()))
    })
}
