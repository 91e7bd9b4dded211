//! Damaged data gets an error, never a panic or a vast allocation.

use std::io::Read;
use std::sync::{Arc, LazyLock};

use arrow_array::{
    Array, ArrayRef, DictionaryArray, Int32Array, RecordBatch, StringArray, StringViewArray, StructArray,
};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::WriterProperties;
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
    let whole = ["Native", "RowBinary", "Parquet", "Arrow", "ArrowStream", "Values", "JSON", "JSONEachRow", "CSV"];
    for (format, data) in SAMPLES.iter().filter(|(format, _)| whole.contains(format)) {
        // CSV shows a cut only inside quotes: elsewhere it leaves a shorter cell.
        let end = if *format == "CSV" { memchr::memrchr(b'"', data).unwrap() } else { data.len() - 3 };
        let outcome = read(format, &data[..end], &schema(EVERY_TYPE), &Settings::default());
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

/// One page of the strings `ab` and `ac`, or with `Encoding::RLE_DICTIONARY` a dictionary before it.
fn parquet_file(encoding: Encoding, compression: Compression) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter([("v", Arc::new(StringArray::from(vec!["ab", "ac"])) as ArrayRef)]).unwrap();
    let options = WriterProperties::builder().set_compression(compression);
    let options = match encoding {
        Encoding::RLE_DICTIONARY => options,
        other => options.set_dictionary_enabled(false).set_encoding(other),
    };
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(options.build())).unwrap();
    writer.write(&batch).and_then(|()| writer.into_inner()).unwrap()
}

#[test]
fn the_sizes_in_a_parquet_page_are_checked_before_memory_is_taken() {
    let (plain, coded, snappy) = (Compression::UNCOMPRESSED, Encoding::RLE_DICTIONARY, Compression::SNAPPY);
    // A number follows each of these marks, and is replaced.
    let (page_size, entries, packed_count) = (&b"\x15\x04\x15"[..], &b"\x4c\x15"[..], &b"\x80\x01\x04"[..]);
    let cases = [
        (coded, snappy, page_size, 0, &b"\xfe\xff\xff\xff\x0f"[..], "is over 1024 MiB"),
        (coded, snappy, page_size, 0, b"\xfe\xff\xff\x7f", "is malformed"),
        (coded, plain, entries, 0, b"\xfe\xff\xff\xff\x0f", "is malformed"),
        (Encoding::DELTA_LENGTH_BYTE_ARRAY, plain, packed_count, 0, b"\xff\xff\xff\xff\xff\x7f", "is malformed"),
        (Encoding::DELTA_BYTE_ARRAY, plain, packed_count, 1, b"\xff\xff\xff\xff\xff\x7f", "is malformed"),
    ];
    for (encoding, compression, mark, nth, number, cause) in cases {
        let mut file = parquet_file(encoding, compression);
        assert_eq!(load("Parquet", &file, "v String", &[]), "('ab'),('ac')");
        let at = memchr::memmem::find_iter(&file, mark).nth(nth).unwrap() + mark.len();
        file.splice(at..=at, number.iter().copied());
        let refusal = load("Parquet", &file, "v String", &[]);
        assert!(
            refusal.starts_with("Row group 1, column v: A Parquet page") && refusal.contains(cause),
            "{encoding}: {refusal}"
        );
    }
}

#[test]
fn a_brotli_page_is_not_decoded_beyond_the_size_that_it_states() {
    let mut file = parquet_file(Encoding::PLAIN, Compression::BROTLI(Default::default()));
    assert_eq!(load("Parquet", &file, "v String", &[]), "('ab'),('ac')");

    // The size follows the file's magic word and the page's type.
    assert_eq!(file[4..7], *b"\x15\x00\x15");
    file[7] = 2;
    assert_eq!(load("Parquet", &file, "v String", &[]), "Row group 1, column v: A Parquet page is malformed");
}

#[test]
fn a_row_without_end_is_refused_as_it_is_read() {
    /// Repeats some text, and fails the test if more is read than any sample needs.
    struct Endless(&'static [u8], usize);
    impl Read for Endless {
        fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
            for byte in out.iter_mut() {
                *byte = self.0[self.1 % self.0.len()];
                self.1 += 1;
            }
            assert!(self.1 < 16 << 20);
            Ok(out.len())
        }
    }

    let (schema, settings) = (schema("a UInt8, b UInt8"), Settings::default());
    let evaluate = |_: &[u8], _: &DataType| unreachable!();
    for (format, start, repeated) in
        [("CSV", "", ","), ("CSVWithNames", "", "a,"), ("TSV", "", "\t"), ("Values", "(", "1,")]
    {
        let input = || Box::new(start.as_bytes().chain(Endless(repeated.as_bytes(), 0)));
        let reader = tally_formats::read(format, input(), &schema, &settings, &evaluate);
        let refusal = reader.and_then(|mut reader| reader.next().unwrap()).unwrap_err();
        assert_eq!(refusal.message, "Line 1: The row has over 65536 values, or its line never ends", "{format}");
        if format != "Values" {
            assert_eq!(tally_formats::infer_schema(format, input(), &settings), Err(refusal), "{format}");
        }
    }

    let array = format!("[{}1]", "1,".repeat(70_000));
    assert!(load("JSONCompactEachRow", &array, "a UInt8", &[]).contains("over 65536 values"));
    assert!(load_inferred("JSONCompactEachRow", &array, &[]).contains("over 65536 values"));
    assert_eq!(load("JSONEachRow", format!(r#"{{"a":{array}}}"#), "a Array(UInt8)", &[]), format!("({array})"));
    let sum = format!("({}1)", "1+".repeat(600_000));
    assert!(load("Values", sum, "a UInt8", &[]).contains("an expression must be under 1 MiB"));
}

#[test]
fn strings_that_rows_share_count_once_for_each_row() {
    let long = "x".repeat(1 << 20);
    let shared = |rows: usize| -> [ArrayRef; 3] {
        let coded = Arc::new(DictionaryArray::new(
            Int32Array::from(vec![0; rows]),
            Arc::new(StringArray::from(vec![&long[..]])),
        ));
        let (views, buffers, _) = StringViewArray::from(vec![&long[..]]).into_parts();
        let member = arrow_schema::Field::new("s", coded.data_type().clone(), false);
        let nested = StructArray::from(vec![(Arc::new(member), coded.clone() as ArrayRef)]);
        [coded, Arc::new(StringViewArray::new(vec![views[0]; rows].into(), buffers, None)), Arc::new(nested)]
    };
    for rows in [2, 1025] {
        for (array, columns) in shared(rows).into_iter().zip(["v String", "v String", "v Tuple(s String)"]) {
            let batch = RecordBatch::try_from_iter([("v", array)]).unwrap();
            let mut writer = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
            let data = writer.write(&batch).and_then(|()| writer.into_inner()).unwrap();
            let outcome = read_block("ArrowStream", &data, &schema(columns), &Settings::default());
            let expected = if rows == 2 { Ok(2) } else { Err(Code::TOO_LARGE_ARRAY_SIZE) };
            assert_eq!(outcome.map(|block| block.rows).map_err(|error| error.code), expected, "{columns}");
        }
    }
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
