//! Standard digests and checksums of strings.

use md5::{Digest, Md5};
use ring::digest;
use tally_types::{Column, DataType};

use crate::call::{Bound, Call, flat};
use crate::declaration::{Declaration, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("MD5", md5)
        .takes("(s)", 1..=1)
        .gives_arbitrary_bits()
        .about("The MD5 digest, as FixedString(16).")
        .example("hex(MD5('a'))", "0CC175B9C0F1B6A831C399E269772661"),
    declare("SHA1", |call| sha(call, &digest::SHA1_FOR_LEGACY_USE_ONLY))
        .takes("(s)", 1..=1)
        .about("The SHA-1 digest, as FixedString(20).")
        .example("left(hex(SHA1('a')), 16)", "86F7E437FAA5A7FC"),
    declare("SHA256", |call| sha(call, &digest::SHA256))
        .takes("(s)", 1..=1)
        .about("The SHA-256 digest, as FixedString(32).")
        .example("left(hex(SHA256('a')), 16)", "CA978112CA1BBDCA"),
    declare("SHA384", |call| sha(call, &digest::SHA384))
        .takes("(s)", 1..=1)
        .about("The SHA-384 digest, as FixedString(48).")
        .example("left(hex(SHA384('a')), 16)", "54A59B9F22B0B808"),
    declare("SHA512", |call| sha(call, &digest::SHA512))
        .takes("(s)", 1..=1)
        .about("The SHA-512 digest, as FixedString(64).")
        .example("left(hex(SHA512('a')), 16)", "1F40FC92DA241694"),
    declare("CRC32", crc_32)
        .takes("(s)", 1..=1)
        .gives_arbitrary_bits()
        .about("The CRC-32 of zlib.")
        .example("CRC32('a')", "3904355907"),
];

fn takes_bytes(call: &Call) -> bool {
    call.type_of(0).is_string() || *call.type_of(0) == DataType::Ipv6
}

fn md5(call: &Call) -> Bound {
    call.require(takes_bytes(call))?;
    flat(DataType::FixedString(16), |args, _| Ok(Column::Str(args[0].strings()?.iter().map(Md5::digest).collect())))
}

fn sha(call: &Call, algorithm: &'static digest::Algorithm) -> Bound {
    call.require(takes_bytes(call))?;
    flat(DataType::FixedString(algorithm.output_len()), move |args, _| {
        Ok(Column::Str(args[0].strings()?.iter().map(|bytes| digest::digest(algorithm, bytes)).collect()))
    })
}

fn crc_32(call: &Call) -> Bound {
    call.expect("s")?;
    flat(DataType::UInt32, |args, _| Ok(args[0].strings()?.iter().map(crc32fast::hash).collect::<Vec<u32>>().into()))
}
