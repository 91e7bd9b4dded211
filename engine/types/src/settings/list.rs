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
            pub const NAMES: &[&str] = &[$(spelling(stringify!($name))),*];

            /// Sets one setting from its text, without quotes.
            pub fn set(&mut self, name: &str, text: &str) -> Result<()> {
                match name {
                    $(_ if name == const { spelling(stringify!($name)) } => self.$name = read(name, text)?,)*
                    _ => check_inert(name, text)?,
                }
                Ok(())
            }

            pub fn describe(&self) -> Vec<SettingInfo> {
                let defaults = Settings::default();
                vec![$(info(spelling(stringify!($name)), &self.$name, &defaults.$name, $description)),*]
            }
        }
    };
}

/// A field's name without the prefix that a keyword of Rust needs.
const fn spelling(field: &'static str) -> &'static str {
    match field.as_bytes() {
        [b'r', b'#', ..] => field.split_at(2).1,
        _ => field,
    }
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
    limit: u64 = 0, "The most rows that a SELECT gives, after any LIMIT of its own; 0 is no limit.";
    offset: u64 = 0, "Rows to leave out before those of `limit`.";
    readonly: u64 = 0, "1 allows only reads; 2 also allows changing settings.";
    log_queries: bool = true, "List the statement in `system.query_log`.";

    // Limits
    max_memory_usage: u64 = 0, "Bytes that one query may hold in each process; 0 leaves only the server's limit.";
    max_execution_time: f64 = 0.0, "Seconds after which a query is stopped; 0 is no limit.";
    timeout_overflow_mode: OverflowMode = OverflowMode::Throw, "What happens at `max_execution_time`; `break` answers from the rows read so far.";
    max_rows_to_read: u64 = 0, "Rows that a query may read; 0 is no limit.";
    max_bytes_to_read: u64 = 0, "Bytes that a query may read; 0 is no limit.";
    read_overflow_mode: OverflowMode = OverflowMode::Throw, "What happens at those two limits; with `break`, each shard stops when it has read that much.";
    max_rows_to_read_leaf: u64 = 0, "Rows that a query may read on one shard; 0 is no limit.";
    max_bytes_to_read_leaf: u64 = 0, "Bytes that a query may read on one shard; 0 is no limit.";
    read_overflow_mode_leaf: OverflowMode = OverflowMode::Throw, "What happens at the two limits on one shard.";
    max_columns_to_read: u64 = 0, "Columns that a query may read from one table; 0 is no limit.";
    max_partitions_to_read: i64 = -1, "Partitions that a query may read from one table on one shard; 0 or less is no limit.";
    max_result_rows: u64 = 0, "Rows that a result may have; 0 is no limit.";
    max_result_bytes: u64 = 0, "Bytes that a result may take as columns; 0 is no limit.";
    result_overflow_mode: OverflowMode = OverflowMode::Throw, "What happens at a limit on the result.";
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
    use_with_fill_by_sorting_prefix: bool = true, "WITH FILL fills each value of the ORDER BY keys before it separately.";
    join_use_nulls: bool = false, "Outer joins fill misses with NULL instead of the type's default.";
    join_default_strictness: DefaultStrictness = DefaultStrictness::All, "The strictness of a join that names none.";
    any_join_distinct_right_table_keys: bool = true, "ANY INNER JOIN keeps every matching left row.";
    transform_null_in: bool = false, "IN treats NULL as an ordinary value.";
    union_default_mode: UnionMode = UnionMode::Unset, "What a bare UNION means; empty refuses it.";
    intersect_default_mode: UnionMode = UnionMode::All, "What a bare INTERSECT means; empty refuses it.";
    except_default_mode: UnionMode = UnionMode::All, "What a bare EXCEPT means; empty refuses it.";
    group_by_use_nulls: bool = false, "The keys that ROLLUP, CUBE and GROUPING SETS leave out are NULL.";
    max_recursive_cte_evaluation_depth: u64 = 1000, "The most rounds of WITH RECURSIVE.";
    enable_positional_arguments: bool = true, "A number in GROUP BY, ORDER BY or LIMIT BY names a result column.";
    prefer_column_name_to_alias: bool = false, "A name that is both a column and an alias means the column.";
    count_distinct_implementation: String = "uniqExact".into(), "The aggregate function that `count(DISTINCT x)` calls.";
    aggregate_functions_null_for_empty: bool = false, "Aggregates such as `sum` and `max` give NULL over no rows, as in standard SQL.";
    cast_keep_nullable: bool = false, "CAST of a Nullable value gives the Nullable form of the type that it names.";

    // Reading tables
    shard: u64 = 0, "Narrow a statement to this shard; 0 is all.";
    r#final: bool = false, "Read every table that folds rows as if FINAL followed its name.";
    additional_table_filters: TableFilters = TableFilters::default(), "Conditions on the rows of tables, by name or alias, as in `{'visits': 'site = 7'}`.";
    distributed_product_mode: DistributedProductMode = DistributedProductMode::Global, "What a Distributed table means in a subquery without GLOBAL.";
    force_primary_key: bool = false, "Refuse a query whose filter cannot use the primary key.";
    optimize_use_projections: bool = true, "Answer an aggregation from a projection of its table where one can.";
    force_optimize_projection: bool = false, "Refuse a SELECT that reads a table and none of its projections.";
    force_optimize_projection_name: String = String::new(), "Refuse a SELECT that does not use the projection of this name.";
    use_skip_indexes: bool = true, "Pass over the granules that a table's skip indexes rule out.";
    force_data_skipping_indices: String = String::new(), "Refuse a query whose filter cannot use all of these skip indexes, named with commas between them.";
    ignore_data_skipping_indices: String = String::new(), "Do not use these skip indexes, named with commas between them.";
    optimize_move_to_prewhere: bool = true, "Read the columns of a filter first, and the rest only where it passes.";
    do_not_merge_across_partitions_select_final: bool = true, "FINAL on summing and aggregating engines folds within a partition, as a merge does.";
    apply_mutations_on_fly: bool = true, "Reads show mutations that are still being written.";

    // Writing tables
    insert_deduplication_token: String = String::new(), "An insert that repeats this token is dropped.";
    insert_deduplicate: bool = true, "Tables with a [deduplication window](tables.md) drop an insert that repeats an earlier one's content.";
    deduplicate_insert: DeduplicateInsertMode = DeduplicateInsertMode::Enable, "`disable` is the same as `insert_deduplicate = 0`.";
    optimize_on_insert: bool = true, "Apply the engine's merge rule to the rows of one insert.";
    strict_insert_defaults: bool = false, "Refuse an insert that omits a column with no DEFAULT.";
    mutations_sync: u64 = 0, "Wait for a mutation to be written: 0 no, 1 or 2 yes.";
    materialize_ttl_after_modify: bool = true, "An ALTER that changes a [TTL](ttl.md) applies it to the rows that are already stored.";
    alter_partition_verbose_result: bool = false, "FREEZE answers with the backup's name and where each replica has it.";
    alter_sync: u64 = 1, "Wait for an ALTER to reach every shard: 0 no, 1 or 2 yes.";
    data_type_default_nullable: bool = false, "A column declared with a type that can be Nullable is so, unless it says NOT NULL.";
    flatten_nested: bool = true, "A Nested structure is an array column for each member; otherwise it is one array of tuples.";

    // Formats
    format_csv_delimiter: String = ",".into(), "The character between CSV cells. Left alone, input may also use `;`, a tab or `|`.";
    format_csv_null_representation: String = "\\N".into(), "The text of NULL in CSV.";
    format_tsv_null_representation: String = "\\N".into(), "The text of NULL in TabSeparated.";
    input_format_csv_detect_header: bool = true, "Take a first CSV row of column names for a header.";
    input_format_tsv_detect_header: bool = true, "Take a first TabSeparated row of column names for a header.";
    input_format_with_names_use_header: bool = true, "Match columns by the header's names, not by position.";
    input_format_skip_unknown_fields: bool = false, "Drop the columns of the data that the table lacks.";
    input_format_null_as_default: bool = true, "NULL in a column that is not Nullable stands for its default.";
    input_format_import_nested_json: bool = false, "Let a JSON object under the key `a` fill the columns `a.b`, `a.c` and so on.";
    input_format_allow_errors_num: u64 = 0, "How many bad rows of CSV, TabSeparated or JSON may be skipped.";
    input_format_allow_errors_ratio: f64 = 0.0, "Beyond that number, the share of the rows read so far that may be skipped.";
    use_hive_partitioning: bool = true, "In `file()`, folders named `key=value` give columns.";
    input_format_encoding: String = String::new(), "The code page of text, such as `windows-1252`; `binary` takes any bytes; empty is UTF-8 or UTF-16.";
    input_format_date_order: DateOrder = DateOrder::Unset, "How to read a date that ends in its year; empty refuses it.";
    input_format_decimal_mark: DecimalMark = DecimalMark::Unset, "The decimal mark of numbers, after which the other groups thousands; empty is a point and no grouping.";
    date_time_input_format: DateTimeInputFormat = DateTimeInputFormat::Auto, "Which [spellings of a time](#times-in-text) inserted data may use.";
    date_time_output_format: DateTimeOutputFormat = DateTimeOutputFormat::Simple, "How text formats [write a time](#times-in-text).";
    date_time_64_output_format_cut_trailing_zeros_align_to_groups_of_thousands: bool = false, "Drop the zeros that end a time's fraction, three at a time.";
    output_format_decimal_trailing_zeros: bool = false, "Write every digit of a Decimal's scale.";
    output_format_csv_crlf_end_of_line: bool = false, "End the lines of CSV with CR and LF.";
    output_format_tsv_crlf_end_of_line: bool = false, "End the lines of TabSeparated with CR and LF.";
    output_format_json_quote_64bit_integers: bool = false, "Write 64-bit integers as JSON strings, which JavaScript does not round.";
    output_format_json_quote_64bit_floats: bool = false, "Write Float64 as JSON strings.";
    output_format_json_quote_decimals: bool = false, "Write Decimal as JSON strings.";
    output_format_json_quote_denormals: bool = false, "Write NaN and the infinities as JSON strings, not as `null`.";
    output_format_json_escape_forward_slashes: bool = true, "Put a backslash before each `/` in JSON strings.";
    output_format_json_named_tuples_as_objects: bool = true, "Write a tuple with names as a JSON object, not as an array.";
    output_format_json_skip_null_value_in_named_tuples: bool = false, "Leave the members that are NULL out of such an object.";
    output_format_json_map_as_array_of_tuples: bool = false, "Write a Map as a JSON array of pairs, not as an object.";
    output_format_json_array_of_rows: bool = false, "JSONEachRow writes one array of all its rows.";
    output_format_json_validate_utf8: bool = false, "The JSON formats with a row on each line replace bytes that are not UTF-8, as JSON and JSONCompact always do.";
    input_format_binary_read_json_as_string: bool = false, "RowBinary gives a value of the type JSON as a string.";
    output_format_binary_write_json_as_string: bool = false, "RowBinary writes a value of the type JSON as a string.";
    output_format_write_statistics: bool = true, "JSON and JSONCompact end with the time taken and the rows read.";
    output_format_pretty_max_rows: u64 = 10_000, "The most rows that a Pretty format shows.";
    output_format_pretty_row_numbers: bool = true, "The Pretty formats number their rows.";
    output_format_arrow_string_as_string: bool = true, "Write String as Arrow's UTF-8 type, not as binary.";
    output_format_parquet_string_as_string: bool = true, "Write String as Parquet's UTF-8 type, not as binary.";

    // Interfaces
    enable_http_compression: bool = false, "Compress an HTTP result with a codec from the request's Accept-Encoding.";
    client_protocol_version: u64 = 0, "Write Native blocks as ClickHouse does for a driver of this protocol revision. Input is always of revision 0.";
}
