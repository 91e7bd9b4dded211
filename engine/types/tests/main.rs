//! Columns against a plain list of values, and text against ClickHouse's.

mod json;
mod wide_integers;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tally_types::sort::{SortOrder, compare_rows, run_starts, sorted_rows};
use tally_types::text::{Style, print_value, read_value};
use tally_types::{Block, Column, DataType, TimeZone, Value, key, wire};

fn reprinted(text: &str, type_name: &str) -> tally_types::Result<String> {
    let data_type = DataType::parse(type_name).unwrap();
    read_value(text.as_bytes(), &data_type, &TimeZone::UTC).map(|value| print_value(&value, &data_type, Style::Plain))
}

#[test]
fn text_reads_and_prints_as_in_clickhouse() {
    for (text, type_name, printed) in [
        ("+12", "UInt8", "12"),
        ("1e21", "Float64", "1e21"),
        ("0.10", "Float32", "0.1"),
        ("-1.239", "Decimal(5, 2)", "-1.23"),
        ("0000-00-00", "Date", "1970-01-01"),
        ("2024-03-31T02:30:00+02:00", "DateTime", "2024-03-31 00:30:00"),
        ("1700000000", "DateTime('Asia/Tokyo')", "2023-11-15 07:13:20"),
        ("1969-12-31 23:59:59.5", "DateTime64(3)", "1969-12-31 23:59:59.500"),
        ("[ ('a\\'b', NULL) ]", "Array(Tuple(String, Nullable(Int8)))", "[('a\\'b',NULL)]"),
        ("{'k': [1]}", "Map(String, Array(UInt8))", "{'k':[1]}"),
    ] {
        assert_eq!(reprinted(text, type_name).unwrap(), printed);
    }
}

#[test]
fn text_that_does_not_fit_is_refused_and_not_wrapped() {
    for (text, type_name) in [
        ("256", "UInt8"),
        ("-1", "UInt64"),
        ("1,5", "Float64"),
        ("2023-02-29", "Date"),
        ("1969-12-31", "Date"),
        ("1000", "Decimal(4, 2)"),
        ("[1", "Array(UInt8)"),
    ] {
        assert!(reprinted(text, type_name).is_err(), "{text} as {type_name}");
    }
}

#[test]
fn the_placement_hash_never_changes() {
    let columns = [Column::from(vec![7u32]), Column::Str(["rollup"].into_iter().collect())];
    assert_eq!(key::hash_rows(&columns, 1), [5_735_568_560_020_701_650]);
}

/// Columns of several layouts with many ties, the last one behind a dictionary.
fn columns() -> impl Strategy<Value = Block> {
    let float = prop::sample::select(vec![f64::NAN, -0.0, 0.0, -1.5, f64::INFINITY]);
    prop::collection::vec(
        (-2..2i16, float, prop::option::of(0..2u8), "(shared prefix)?[ab\\x00]{0,9}", any::<u64>()),
        0..600,
    )
    .prop_map(|rows| {
        let strings = Column::Str(rows.iter().map(|row| &row.3).collect());
        let nullable: Vec<Value> = rows.iter().map(|row| row.2.into()).collect();
        Block::from_columns(vec![
            rows.iter().map(|row| row.0).collect::<Vec<_>>().into(),
            rows.iter().map(|row| row.1).collect::<Vec<_>>().into(),
            Column::from_values(&DataType::UInt8.nullable(), &nullable),
            rows.iter().map(|row| row.4).collect::<Vec<_>>().into(),
            strings.clone(),
            Column::dict(
                rows.iter().map(|row| (row.4 % rows.len().min(9) as u64) as u32).collect::<Vec<_>>(),
                strings.slice(0..rows.len().min(9)),
            ),
        ])
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 100, ..Default::default() })]

    #[test]
    fn the_radix_sort_agrees_with_a_stable_comparison_sort(block in columns(), picks in prop::collection::vec(any::<(u8, bool, bool)>(), 1..4)) {
        let keys: Vec<Column> = picks.iter().map(|pick| block.columns[pick.0 as usize % 6].clone()).collect();
        let orders: Vec<SortOrder> = picks.iter().map(|&(_, descending, nulls_first)| SortOrder { descending, nulls_first }).collect();
        let compare = |a: u32, b: u32| compare_rows(&orders, &keys, a as usize, &keys, b as usize);
        let mut expected: Vec<u32> = (0..block.rows as u32).collect();
        expected.sort_by(|&a, &b| compare(a, b));
        prop_assert_eq!(sorted_rows(&keys, &orders, block.rows), expected);
        let starts: Vec<u8> = (0..block.rows as u32).map(|row| u8::from(row == 0 || compare(row - 1, row).is_ne())).collect();
        prop_assert_eq!(run_starts(&keys, block.rows), starts);
    }

    #[test]
    fn slices_rejoin_cross_the_wire_and_hash_alike(block in columns(), cut in any::<usize>()) {
        let cut = cut % (block.rows + 1);
        let travel = |piece: Block| wire::decode_block(&wire::encode_block(&piece)).unwrap();
        let rejoined = Block::concat(&[travel(block.slice(0..cut)), travel(block.slice(cut..block.rows))]).unwrap();
        prop_assert_eq!(key::hash_rows(&rejoined.flatten().columns, block.rows), key::hash_rows(&block.columns, block.rows));
        prop_assert_eq!(rejoined, block);
    }

    #[test]
    fn a_damaged_block_is_refused_or_whole(block in columns(), at in any::<usize>(), byte in any::<u8>()) {
        let mut bytes = wire::encode_block(&block);
        let at = at % bytes.len();
        prop_assert!(wire::decode_block(&bytes[..at]).is_err());
        bytes[at] = byte;
        if let Ok(read) = wire::decode_block(&bytes) {
            prop_assert!(read.columns.iter().all(|column| column.values().count() == read.rows));
        }
    }
}
