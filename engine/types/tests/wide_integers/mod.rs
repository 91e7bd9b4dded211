//! Integers beyond an `i128`, alone and in columns.

use tally_types::sort::{SortOrder, run_starts, sorted_rows};
use tally_types::text::{Style, print_value, read_value};
use tally_types::{Block, Column, ColumnBuilder, DataType, Integer, Native, TimeZone, i256, key, wire};

/// In rising order.
fn landmarks() -> Vec<Integer> {
    let most = Integer::power_of_ten(76);
    vec![
        i256::MIN.into(),
        (-i256::from(most)).into(),
        i128::MIN.into(),
        Integer::from(-1),
        Integer::ZERO,
        u64::MAX.into(),
        i128::MAX.into(),
        u128::MAX.into(),
        most,
        i256::MAX.into(),
    ]
}

#[test]
fn integers_of_every_width_order_print_and_parse() {
    assert!(landmarks().windows(2).all(|pair| pair[0] < pair[1]));
    for number in landmarks() {
        assert_eq!(number.to_string().parse::<Integer>().unwrap(), number);
    }
    for text in ["", "-", "1-1", "é", &"9".repeat(77), &"9".repeat(1_000_000)] {
        assert!(text.parse::<Integer>().is_err());
    }
}

#[test]
fn an_integer_narrows_saturates_or_wraps_as_asked() {
    let most = Integer::from(u128::MAX);
    assert_eq!((most.narrow::<u128>(), most.narrow::<i128>()), (Some(u128::MAX), None));
    assert_eq!((most.saturate::<i8>(), Integer::from(-1).saturate::<u128>()), (i8::MAX, 0));
    assert_eq!((u128::MAX.convert::<i8>(), (-1i8).convert::<u128>()), (-1, u128::MAX));
    assert_eq!((-1i8).convert::<i256>(), i256::MINUS_ONE);
    assert_eq!(2f64.powi(127).convert::<u128>(), 1 << 127);
}

#[test]
fn wide_columns_sort_hash_and_travel() {
    let signed: Vec<i256> = landmarks().into_iter().map(i256::from).collect();
    for column in [Column::from(signed), Column::from(vec![0, 1, 1 << 127, u128::MAX])] {
        let rows = column.len();
        let backwards: Vec<u32> = (0..rows as u32).rev().collect();
        assert_eq!(sorted_rows(&[column.take(&backwards)], &[SortOrder::default()], rows), backwards);

        let block = Block::from_columns(vec![column.clone()]);
        assert_eq!(run_starts(&block.columns, rows), vec![1; rows]);
        assert_eq!(std::collections::HashSet::<u64>::from_iter(key::hash_rows(&block.columns, rows)).len(), rows);
        assert_eq!(wire::decode_block(&wire::encode_block(&block)).unwrap(), block);

        let mut builder = ColumnBuilder::like(&column);
        for value in column.values() {
            builder.push_value(&value);
        }
        assert_eq!(builder.finish(), column);
    }
}

#[test]
fn a_range_is_tested_in_the_width_of_the_column() {
    let range = DataType::Int64.integer_range().unwrap();
    assert_eq!(Column::from(vec![0, u128::MAX, 7, 1 << 63]).rows_outside(&range).unwrap(), [1, 3]);
    assert!(Column::from(vec![0, u8::MAX]).rows_outside(&range).unwrap().is_empty());
}

/// The name of such a type does not parse, but all else follows from its layout.
#[test]
fn a_decimal_of_76_digits_reads_and_prints() {
    let data_type = DataType::Decimal { precision: 76, scale: 40 };
    assert_eq!(data_type.fixed_width(), Some(32));

    let read = |text: &str| read_value(text.as_bytes(), &data_type, &TimeZone::UTC);
    for text in ["0", "-0.05", "120", &format!("-{}.{}", "9".repeat(36), "9".repeat(40))] {
        assert_eq!(print_value(&read(text).unwrap(), &data_type, Style::Plain), text);
    }
    assert!(read("1e36").is_err());
}
