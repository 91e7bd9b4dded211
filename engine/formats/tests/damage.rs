//! Damaged data gets an error, never a panic or a vast allocation.

use std::io::Read;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use tally_formats::{Codec, Compressor};
use tally_types::{Code, Settings};

use crate::*;

static SAMPLES: LazyLock<Vec<(&str, Vec<u8>)>> = LazyLock::new(|| {
    let schema = schema(EVERY_TYPE);
    let rows = [block(&schema, EVERY_VALUE)];
    input_formats().map(|format| (format, write(format, &schema, &rows, &Settings::default()))).collect()
});

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn what_is_read_from_changed_bytes_can_be_printed(changes in prop::collection::vec(any::<(Index, u8)>(), 1..4)) {
        let (schema, settings) = (schema(EVERY_TYPE), Settings::default());
        for (format, sample) in SAMPLES.iter() {
            let mut data = sample.clone();
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut data) = *byte);
            _ = tally_formats::infer_schema(format, Box::new(Cursor::new(data.clone())), &settings);
            match read_block(format, &data, &schema, &settings) {
                Ok(block) => prop_assert_eq!(write("TSV", &schema, std::slice::from_ref(&block), &settings).is_empty(), block.is_empty()),
                Err(error) => prop_assert_ne!(error.code, Code::LOGICAL_ERROR, "{}: {}", format, error),
            }
        }
    }
}

#[test]
fn data_that_is_cut_short_is_refused() {
    let whole = ["Native", "RowBinary", "Parquet", "ArrowStream", "Values", "JSON", "JSONEachRow", "CSV"];
    for (format, data) in SAMPLES.iter().filter(|(format, _)| whole.contains(format)) {
        let outcome = read(format, &data[..data.len() - 3], &schema(EVERY_TYPE), &Settings::default());
        assert!(outcome.is_err(), "{format}");
    }
}

#[test]
fn lengths_are_checked_before_memory_is_taken() {
    let huge = b"\xff\xff\xff\xff\xff\xff\x7f";
    for columns in ["v String", "v Array(UInt64)", "v Array(Tuple())"] {
        assert!(load("RowBinary", huge, columns, &[]).contains("over 1024 MiB"), "{columns}");
    }
    let native = [b"\x01", &huge[..], b"\x01v\x06UInt64"].concat();
    assert!(load("Native", native, "v UInt64", &[]).contains("over 1024 MiB"));
    assert!(load("ArrowStream", b"\xff\xff\xff\xff\xff\xff\xff\x7f", "v UInt8", &[]).contains("over 1024 MiB"));
}

#[test]
fn binary_values_must_belong_to_their_types() {
    assert_eq!(load("RowBinary", [2], "v Enum8('a' = 1)", &[]), "Column v: 2 is not a value of Enum8('a' = 1)");
    assert_eq!(load("RowBinary", [2], "v Bool", &[]), "Column v: 2 is not a value of Bool");
    assert!(load("TSV", "x\n", "v AggregateFunction(avg, UInt64)", &[]).starts_with("Column v: "));
}

fn unpack(blocks: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    Codec::Blocks.decompress(Box::new(Cursor::new(blocks.to_vec())))?.read_to_end(&mut contents).map(|_| contents)
}

/// One block whose checksum is right, whatever it claims.
fn sealed(method: u8, content_bytes: u32, payload: &[u8]) -> Vec<u8> {
    let block =
        [&[method][..], &(9 + payload.len() as u32).to_le_bytes(), &content_bytes.to_le_bytes(), payload].concat();
    let hash = naive_cityhash::cityhash128(&block);
    [&hash.lo.to_le_bytes()[..], &hash.hi.to_le_bytes(), &block].concat()
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn compressed_blocks_come_back_whole_or_not_at_all(
        contents in prop::collection::vec(0..4u8, 1..400),
        (at, flipped) in (any::<Index>(), 1..=255u8),
    ) {
        let mut blocks = Compressor::new(Codec::Blocks, 0).unwrap().finish(&contents).unwrap();
        prop_assert_eq!(unpack(&blocks).unwrap(), contents);
        prop_assert!(unpack(&blocks[..1 + at.index(blocks.len() - 1)]).is_err());
        *at.get_mut(&mut blocks) ^= flipped;
        prop_assert!(unpack(&blocks).is_err());
    }
}

#[test]
fn compressed_blocks_are_held_to_the_sizes_that_they_state() {
    let large: Vec<u8> = (0..2_500_000u32).map(|number| (number / 7) as u8).collect();
    assert!(unpack(&Compressor::new(Codec::Blocks, 0).unwrap().finish(&large).unwrap()).unwrap() == large);
    let zstd = Compressor::new(Codec::Zstd, 0).unwrap().finish(b"abc").unwrap();
    assert_eq!(
        unpack(&[sealed(0x90, 3, &zstd), sealed(0x02, 0, b""), sealed(0x02, 1, b"d")].concat()).unwrap(),
        b"abcd"
    );
    let refusals = [
        (sealed(0x82, u32::MAX, b"\x10a"), "over 256 MiB"),
        (sealed(0x82, 200 << 20, b"\x10a"), "not of the size"),
        (sealed(0x90, 2, &zstd), "not of the size"),
        (sealed(0x02, 2, b"a"), "not of the size"),
        (sealed(0x91, 1, b"a"), "another method"),
    ];
    for (block, cause) in refusals {
        assert!(unpack(&block).unwrap_err().to_string().contains(cause), "{cause}");
    }
}
