//! Bit packing, and the two Parquet encodings made of it. Readers give `None` for malformed input.

use tally_types::Native;
use tally_types::key::{read_varint, write_varint};

/// Values are packed this many at a time.
const GROUP: usize = 128;

/// A value and the bits before it in its first byte must fit one 64-bit load.
const MAX_WIDTH: usize = 56;

fn width_of(all_bits: u64) -> usize {
    (u64::BITS - all_bits.leading_zeros()) as usize
}

/// Packs the values, padded with zeros to `count`, which is a multiple of 8.
fn pack(values: impl Iterator<Item = u64>, count: usize, width: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + count * width / 8 + 8, 0);
    let bytes = &mut out[start..];

    // Each value stores a whole word, and moves on by the bytes that are complete.
    let mut at = 0;
    let mut pending = 0u64;
    let mut bits = 0;
    for value in values {
        pending |= value << bits;
        bits += width;
        bytes[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        at += bits / 8;
        pending >>= bits & !7;
        bits %= 8;
    }
    out.truncate(start + count * width / 8);
}

/// With the width a constant, the shifts and offsets of eight values are too.
fn unpack_fixed<const WIDTH: usize>(bytes: &[u8], out: &mut [u64; GROUP]) {
    let bytes = &bytes[..GROUP * WIDTH / 8 + 8];
    for (index, eight) in out.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let bytes = &bytes[index * WIDTH..][..WIDTH + 8];
        for (lane, value) in eight.iter_mut().enumerate() {
            *value = u64::from_bytes(&bytes[lane * WIDTH / 8..][..8]) >> (lane * WIDTH % 8) & ((1 << WIDTH) - 1);
        }
    }
}

/// Unpacks one group off the front of `input`, which may end early in the last one.
fn unpack(input: &mut &[u8], width: usize, out: &mut [u64; GROUP]) -> Option<()> {
    type Unpack = fn(&[u8], &mut [u64; GROUP]);
    macro_rules! by_width {
        ($($width:literal)*) => { [$(unpack_fixed::<$width> as Unpack),*] };
    }
    static UNPACK: [Unpack; MAX_WIDTH + 1] = by_width!(
        0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28
        29 30 31 32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56
    );

    let unpack = UNPACK.get(width)?;
    let length = GROUP * width / 8;
    if input.len() >= length + 8 {
        unpack(input, out);
    } else {
        let mut padded = [0; GROUP * MAX_WIDTH / 8 + 8];
        padded[..input.len()].copy_from_slice(input);
        unpack(&padded, out);
    }
    *input = &input[length.min(input.len())..];
    Some(())
}

/// Maps numbers near zero, of either sign, to small ones.
pub fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

fn read_signed(input: &mut &[u8]) -> Option<i64> {
    read_varint(input).ok().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
}

/// DELTA_BINARY_PACKED, with one miniblock to a block. Gives `None` if the steps are too wide for it to pay.
pub fn write_deltas(values: &[i64], narrow: bool, out: &mut Vec<u8>) -> Option<()> {
    // The size of a block, its miniblocks, the number of values, and the first.
    for number in [GROUP as u64, 1, values.len() as u64, zigzag(*values.first()?)] {
        write_varint(number, out);
    }

    let most_width = if narrow { 30 } else { MAX_WIDTH };
    for (before, after) in values.chunks(GROUP).zip(values[1..].chunks(GROUP)) {
        let steps = || before.iter().zip(after).map(|(before, after)| after.wrapping_sub(*before));
        let (least, most) = steps().fold((i64::MAX, i64::MIN), |(least, most), step| (least.min(step), most.max(step)));
        let width = width_of(most.wrapping_sub(least) as u64);
        if width > most_width || (narrow && i32::try_from(least).is_err()) {
            return None;
        }

        write_varint(zigzag(least), out);
        out.push(width as u8);
        pack(steps().map(|step| step.wrapping_sub(least) as u64), GROUP, width, out);
    }
    Some(())
}

/// Appends the `count` values that [`write_deltas`] wrote.
pub fn read_deltas<T: Native>(mut input: &[u8], count: usize, out: &mut Vec<T>) -> Option<()> {
    for expected in [GROUP, 1, count] {
        read_varint(&mut input).ok().filter(|number| *number == expected as u64)?;
    }
    let mut value = read_signed(&mut input)?;
    out.push(value.convert());

    let mut steps = [0; GROUP];
    for done in (1..count).step_by(GROUP) {
        let least = read_signed(&mut input)?;
        let width = *input.split_off_first()?;
        // Most of a sorting key's first columns.
        if width == 0 && least == 0 {
            out.resize(out.len() + GROUP.min(count - done), value.convert());
            continue;
        }
        unpack(&mut input, width.into(), &mut steps)?;
        out.extend(steps[..GROUP.min(count - done)].iter().map(|&step| {
            value = value.wrapping_add(least.wrapping_add(step as i64));
            value.convert::<T>()
        }));
    }
    Some(())
}

/// The RLE and bit-packing hybrid, as one run of either kind.
pub fn write_run(values: &[u32], width: usize, out: &mut Vec<u8>) {
    if values.windows(2).all(|pair| pair[0] == pair[1]) {
        write_varint((values.len() as u64) << 1, out);
        out.extend(&values.first().unwrap_or(&0).to_le_bytes()[..width.div_ceil(8)]);
    } else {
        write_varint((values.len().div_ceil(8) as u64) << 1 | 1, out);
        pack(values.iter().map(|&value| value.into()), values.len().next_multiple_of(8), width, out);
    }
}

/// Appends the `count` values that [`write_run`] wrote.
pub fn read_run(mut input: &[u8], width: usize, count: usize, out: &mut Vec<u32>) -> Option<()> {
    let is_one_value = read_varint(&mut input).ok()? & 1 == 0;
    if is_one_value {
        let value =
            input.get(..width.div_ceil(8).min(4))?.iter().rev().fold(0, |value, &byte| value << 8 | u32::from(byte));
        out.resize(out.len() + count, value);
        return Some(());
    }

    let mut values = [0; GROUP];
    for done in (0..count).step_by(GROUP) {
        unpack(&mut input, width, &mut values)?;
        out.extend(values[..GROUP.min(count - done)].iter().map(|&value| value as u32));
    }
    Some(())
}

/// Dictionary codes: their width, and then a run.
pub fn write_codes(codes: &[u32], out: &mut Vec<u8>) {
    let width = width_of(codes.iter().fold(1, |all, code| all | code).into());
    out.push(width as u8);
    write_run(codes, width, out);
}
