//! Every query setting, with its default and its line in the manual.

use super::kinds::*;
use super::{InertSetting, SettingInfo};
use crate::{Result, TimeZone, error, suggestion};

macro_rules! settings {
    ($($name:ident: $kind:ty = $default:expr, $description:literal;)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $(#[doc = $description] pub $name: $kind,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Settings { $($name: $default,)* }
            }
        }

        impl Settings {
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];

            /// Sets one setting from its text, without quotes.
            pub fn set(&mut self, name: &str, text: &str) -> Result<()> {
                match name {
                    $(stringify!($name) => self.$name = read(name, text)?,)*
                    _ => check_inert(name, text)?,
                }
                Ok(())
            }

            pub fn describe(&self) -> Vec<SettingInfo> {
                let defaults = Settings::default();
                vec![$(info(stringify!($name), &self.$name, &defaults.$name, $description)),*]
            }
        }
    };
}

fn check_inert(name: &str, text: &str) -> Result<()> {
    let inert = InertSetting::of_queries();
    if let Some(setting) = InertSetting::find(inert, name) {
        return setting.check(text);
    }

    let names = Settings::NAMES.iter().copied().chain(inert.iter().map(|setting| setting.name));
    Err(error!(UNKNOWN_SETTING, "Unknown setting '{name}'{}", suggestion(name, names)))
}

fn read<T: SettingValue>(name: &str, text: &str) -> Result<T> {
    T::read(text).ok_or_else(|| error!(BAD_ARGUMENTS, "Setting {name} cannot be '{text}': it takes {}", T::kind()))
}

fn info<T: SettingValue>(name: &'static str, value: &T, default: &T, description: &'static str) -> SettingInfo {
    SettingInfo { name, kind: T::kind(), value: value.show(), default: default.show(), description }
}

settings! {
    // Execution
    max_threads: u64 = 0, "Threads for one query in each process; 0 is all cores.";
    max_block_size: u64 = 65_536, "The most rows in one batch.";
    session_timezone: TimeZone = TimeZone::UTC, "The zone of DateTime values whose type names none.";
    extremes: bool = false, "Add the minimum and maximum of each result column.";
    readonly: u64 = 0, "1 allows only reads; 2 also allows changing settings.";

    // Limits
    max_memory_usage: u64 = 0, "Bytes that one query may hold in each process; 0 leaves only the server's limit.";
    max_execution_time: f64 = 0.0, "Seconds after which a query is stopped; 0 is no limit.";
    max_rows_to_read: u64 = 0, "Rows that a query may read in each process; 0 is no limit.";
    max_result_rows: u64 = 0, "Rows that a result may have; 0 is no limit.";
    result_overflow_mode: OverflowMode = OverflowMode::Throw, "What happens at `max_result_rows`.";
    max_rows_to_sort: u64 = 0, "Rows that may enter a sort; 0 is no limit.";
    max_rows_in_distinct: u64 = 0, "Different rows that DISTINCT may hold; 0 is no limit.";
    max_bytes_in_distinct: u64 = 0, "Bytes that DISTINCT may hold; 0 is no limit.";
    distinct_overflow_mode: OverflowMode = OverflowMode::Throw, "What happens at a limit on DISTINCT.";
    max_rows_in_set: u64 = 0, "Members that the set of an IN may have; 0 is no limit.";
    max_bytes_in_set: u64 = 0, "Bytes that the set of an IN may take; 0 is no limit.";
    max_rows_in_join: u64 = 0, "Rows that the right side of a join may have; 0 is no limit.";
    max_bytes_in_join: u64 = 0, "Bytes that the right side of a join may take; 0 is no limit.";
    max_rows_to_transfer: u64 = 0, "Rows in a table shipped to the shards; 0 is no limit.";
    max_bytes_to_transfer: u64 = 0, "Bytes in a table shipped to the shards; 0 is no limit.";

    // Aggregation and sorting
    totals_mode: TotalsMode = TotalsMode::BeforeHaving, "Which rows WITH TOTALS counts under HAVING and `max_rows_to_group_by`.";
    totals_auto_threshold: f64 = 0.5, "The share of groups that must pass HAVING for `after_having_auto` to count overflow rows.";
    max_rows_to_group_by: u64 = 0, "Groups that an aggregation may hold; 0 is no limit.";
    group_by_overflow_mode: GroupByOverflowMode = GroupByOverflowMode::Throw, "What happens at `max_rows_to_group_by`; `any` goes on with the keys already seen.";
    empty_result_for_aggregation_by_empty_set: bool = false, "An aggregate with no keys over no rows gives no row.";
    max_bytes_before_external_group_by: u64 = 0, "Bytes at which GROUP BY spills to disk; 0 spills near the memory limit.";
    max_bytes_before_external_sort: u64 = 0, "Bytes at which ORDER BY spills to disk; 0 spills near the memory limit.";
    distributed_aggregation_memory_efficient: bool = true, "Merge the shards' groups a few buckets at a time.";

    // Analysis
    join_use_nulls: bool = false, "Outer joins fill misses with NULL instead of the type's default.";
    join_default_strictness: DefaultStrictness = DefaultStrictness::All, "The strictness of a join that names none.";
    any_join_distinct_right_table_keys: bool = true, "ANY INNER JOIN keeps every matching left row.";
    transform_null_in: bool = false, "IN treats NULL as an ordinary value.";
    union_default_mode: UnionMode = UnionMode::Unset, "What a bare UNION means; empty refuses it.";
    enable_positional_arguments: bool = true, "A number in GROUP BY, ORDER BY or LIMIT BY names a result column.";

    // Reading tables
    shard: u64 = 0, "Narrow a statement to this shard; 0 is all.";
    distributed_product_mode: DistributedProductMode = DistributedProductMode::Global, "What a Distributed table means in a subquery without GLOBAL.";
    force_primary_key: bool = false, "Refuse a query whose filter cannot use the primary key.";
    optimize_move_to_prewhere: bool = true, "Read the columns of a filter first, and the rest only where it passes.";
    do_not_merge_across_partitions_select_final: bool = true, "FINAL on summing and aggregating engines folds within a partition, as a merge does.";
    apply_mutations_on_fly: bool = true, "Reads show mutations that are still being written.";

    // Writing tables
    insert_deduplication_token: String = String::new(), "An insert that repeats this token is dropped.";
    insert_deduplicate: bool = true, "Tables declared `Replicated...` drop an insert that repeats an earlier one's content.";
    deduplicate_insert: DeduplicateInsertMode = DeduplicateInsertMode::Enable, "`disable` is the same as `insert_deduplicate = 0`.";
    optimize_on_insert: bool = true, "Apply the engine's merge rule to the rows of one insert.";
    strict_insert_defaults: bool = false, "Refuse an insert that omits a column with no DEFAULT.";
    mutations_sync: u64 = 0, "Wait for a mutation to be written: 0 no, 1 or 2 yes.";
    alter_partition_verbose_result: bool = false, "FREEZE answers with the backup's name and where each replica has it.";
    alter_sync: u64 = 1, "Wait for an ALTER to reach every shard: 0 no, 1 or 2 yes.";

    // Formats
    format_csv_delimiter: String = ",".into(), "The character between CSV cells. Left alone, input may also use `;`, a tab or `|`.";
    format_csv_null_representation: String = "\\N".into(), "The text of NULL in CSV.";
    format_tsv_null_representation: String = "\\N".into(), "The text of NULL in TabSeparated.";
    input_format_csv_detect_header: bool = true, "Take a first CSV row of column names for a header.";
    input_format_tsv_detect_header: bool = true, "Take a first TabSeparated row of column names for a header.";
    input_format_with_names_use_header: bool = true, "Match columns by the header's names, not by position.";
    input_format_skip_unknown_fields: bool = false, "Drop the columns of the data that the table lacks.";
    input_format_null_as_default: bool = true, "NULL in a column that is not Nullable stands for its default.";
    input_format_allow_errors_num: u64 = 0, "How many bad rows of CSV, TabSeparated or JSON may be skipped.";
    input_format_allow_errors_ratio: f64 = 0.0, "Beyond that number, the share of the rows read so far that may be skipped.";
    use_hive_partitioning: bool = true, "In `file()`, folders named `key=value` give columns.";
    input_format_encoding: String = String::new(), "The code page of text, such as `windows-1252`; `binary` takes any bytes; empty is UTF-8 or UTF-16.";
    input_format_date_order: DateOrder = DateOrder::Unset, "How to read a date that ends in its year; empty refuses it.";
    input_format_decimal_mark: DecimalMark = DecimalMark::Unset, "The decimal mark of numbers, after which the other groups thousands; empty is a point and no grouping.";
    output_format_json_quote_64bit_integers: bool = false, "Write 64-bit integers as JSON strings, which JavaScript does not round.";
    output_format_write_statistics: bool = true, "JSON and JSONCompact end with the time taken and the rows read.";
    output_format_pretty_max_rows: u64 = 10_000, "The most rows that a Pretty format shows.";
    output_format_pretty_row_numbers: bool = true, "The Pretty formats number their rows.";
    output_format_arrow_string_as_string: bool = true, "Write String as Arrow's UTF-8 type, not as binary.";
    output_format_parquet_string_as_string: bool = true, "Write String as Parquet's UTF-8 type, not as binary.";

    // Interfaces
    enable_http_compression: bool = false, "Compress an HTTP result with a codec from the request's Accept-Encoding.";
    client_protocol_version: u64 = 0, "Write Native blocks as ClickHouse does for a driver of this protocol revision. Input is always of revision 0.";
}
