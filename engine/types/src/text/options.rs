//! The settings that change how values are printed.

use crate::{DateTimeOutputFormat, Settings};

/// How a [`Printer`](super::Printer) spells values. The default is that of `toString`, and of the default settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrintOptions {
    /// What parts the members of a tuple in CSV.
    pub csv_delimiter: u8,
    pub time_format: DateTimeOutputFormat,
    /// Whether a time's fraction loses its last zeros, three at a time.
    pub cuts_time_zeros: bool,
    pub keeps_decimal_zeros: bool,

    // These concern only JSON.
    pub quotes_wide_integers: bool,
    pub quotes_wide_floats: bool,
    pub quotes_decimals: bool,
    /// Whether NaN and the infinities are strings, and not `null`.
    pub quotes_denormals: bool,
    pub keeps_slashes: bool,
    pub maps_as_arrays: bool,
    pub named_tuples_as_arrays: bool,
    pub skips_null_members: bool,
}

impl PrintOptions {
    /// For a statement's result.
    pub fn new(settings: &Settings) -> Self {
        PrintOptions {
            csv_delimiter: b',',
            time_format: settings.date_time_output_format,
            cuts_time_zeros: settings.date_time_64_output_format_cut_trailing_zeros_align_to_groups_of_thousands,
            keeps_decimal_zeros: settings.output_format_decimal_trailing_zeros,
            quotes_wide_integers: settings.output_format_json_quote_64bit_integers,
            quotes_wide_floats: settings.output_format_json_quote_64bit_floats,
            quotes_decimals: settings.output_format_json_quote_decimals,
            quotes_denormals: settings.output_format_json_quote_denormals,
            keeps_slashes: !settings.output_format_json_escape_forward_slashes,
            maps_as_arrays: settings.output_format_json_map_as_array_of_tuples,
            named_tuples_as_arrays: !settings.output_format_json_named_tuples_as_objects,
            skips_null_members: settings.output_format_json_skip_null_value_in_named_tuples,
        }
    }
}

impl Default for PrintOptions {
    fn default() -> Self {
        static USUAL: std::sync::LazyLock<PrintOptions> =
            std::sync::LazyLock::new(|| PrintOptions::new(&Settings::default()));
        *USUAL
    }
}
