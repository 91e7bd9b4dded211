//! Hashes of bytes and of integers, in ClickHouse's variants.

use md5::{Digest, Md5};
use tally_types::key::mix;

pub(super) fn int_hash_64(key: u64) -> u64 {
    mix(key ^ 0x4CF2_D2BA_AE6D_A887)
}

pub(super) fn int_hash_32(key: u64) -> u64 {
    let key = key ^ 0x75D9_543D_E018_BF45;
    let key = (!key).wrapping_add(key << 18);
    let key = (key ^ key.rotate_right(31)).wrapping_mul(21);
    let key = (key ^ key.rotate_right(11)).wrapping_mul(65);
    (key ^ key.rotate_right(22)) & 0xFFFF_FFFF
}

pub(super) fn city_combine(low: u64, high: u64) -> u64 {
    const MULTIPLIER: u64 = 0x9ddf_ea08_eb38_2d69;
    let step = |a: u64, b: u64| {
        let product = (a ^ b).wrapping_mul(MULTIPLIER);
        product ^ product >> 47
    };
    step(high, step(low, high)).wrapping_mul(MULTIPLIER)
}

pub(super) fn half_md5(bytes: &[u8]) -> u64 {
    Md5::digest(bytes)[..8].iter().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// Up to eight bytes as a little-endian number.
#[inline]
pub(super) fn word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

pub(super) fn sip_64(bytes: &[u8]) -> u64 {
    siphasher::sip::SipHasher24::new().hash(bytes)
}

/// SipHash-2-4 whose last state is folded to two words instead of one. That is not the published 128-bit SipHash, so
/// no library has it.
pub(super) fn sip_128(bytes: &[u8]) -> u128 {
    let mut state = [0x736f_6d65_7073_6575, 0x646f_7261_6e64_6f6d, 0x6c79_6765_6e65_7261, 0x7465_6462_7974_6573];
    let (words, tail) = bytes.as_chunks::<8>();
    let last = word(tail) | (bytes.len() as u64) << 56;

    for message in words.iter().map(|bytes| u64::from_le_bytes(*bytes)).chain([last]) {
        state[3] ^= message;
        sip_rounds(&mut state, 2);
        state[0] ^= message;
    }

    state[2] ^= 0xFF;
    sip_rounds(&mut state, 4);
    u128::from(state[2] ^ state[3]) << 64 | u128::from(state[0] ^ state[1])
}

fn sip_rounds([a, b, c, d]: &mut [u64; 4], rounds: usize) {
    for _ in 0..rounds {
        *a = a.wrapping_add(*b);
        *c = c.wrapping_add(*d);
        *b = b.rotate_left(13) ^ *a;
        *d = d.rotate_left(16) ^ *c;
        *a = a.rotate_left(32);

        *c = c.wrapping_add(*b);
        *a = a.wrapping_add(*d);
        *b = b.rotate_left(17) ^ *c;
        *d = d.rotate_left(21) ^ *a;
        *c = c.rotate_left(32);
    }
}

pub(super) fn murmur2_32(bytes: &[u8]) -> u64 {
    const MULTIPLIER: u32 = 0x5bd1_e995;
    let (words, tail) = bytes.as_chunks::<4>();

    let mut hash = bytes.len() as u32;
    for bytes in words {
        let mixed = u32::from_le_bytes(*bytes).wrapping_mul(MULTIPLIER);
        hash = hash.wrapping_mul(MULTIPLIER) ^ (mixed ^ mixed >> 24).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        hash = (hash ^ word(tail) as u32).wrapping_mul(MULTIPLIER);
    }

    hash = (hash ^ hash >> 13).wrapping_mul(MULTIPLIER);
    (hash ^ hash >> 15).into()
}

pub(super) fn murmur2_64(bytes: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let (words, tail) = bytes.as_chunks::<8>();

    let mut hash = (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    for bytes in words {
        let mixed = u64::from_le_bytes(*bytes).wrapping_mul(MULTIPLIER);
        hash = (hash ^ (mixed ^ mixed >> 47).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        hash = (hash ^ word(tail)).wrapping_mul(MULTIPLIER);
    }

    hash = (hash ^ hash >> 47).wrapping_mul(MULTIPLIER);
    hash ^ hash >> 47
}

pub(super) fn murmur3_32(mut bytes: &[u8]) -> u64 {
    murmur3::murmur3_32(&mut bytes, 0).expect("a slice can be read").into()
}

pub(super) fn murmur3_128(mut bytes: &[u8]) -> u128 {
    murmur3::murmur3_x64_128(&mut bytes, 0).expect("a slice can be read")
}

pub(super) fn murmur3_64(bytes: &[u8]) -> u64 {
    let hash = murmur3_128(bytes);
    (hash >> 64) as u64 ^ hash as u64
}

/// Lamping and Veach's jump consistent hash.
pub(super) fn jump(mut key: u64, buckets: i32) -> i32 {
    let mut bucket = 0;
    let mut next = 0;
    while next < i64::from(buckets) {
        bucket = next;
        key = key.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        next = ((bucket + 1) as f64 * ((1u64 << 31) as f64 / ((key >> 33) + 1) as f64)) as i64;
    }
    bucket as i32
}
