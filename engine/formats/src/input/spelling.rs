//! Numbers and dates as spreadsheets and people write them. What could mean two things needs a setting.

use tally_types::text::read_decimal;
use tally_types::time::{SECONDS_PER_DAY, civil_from_days};
use tally_types::{DataType, DateOrder, DecimalMark, Settings};

/// No number or date is longer. Splitting a longer text into its groups would take many times its size.
const MAX_SPELT_BYTES: usize = 1024;

/// Whether the text is how R, pandas, a spreadsheet or a database writes a missing value.
pub(super) fn means_missing(text: &[u8]) -> bool {
    matches!(text, b"NA" | b"N/A" | b"n/a" | b"#N/A" | b"<NA>" | b"NaT" | b"None" | b"NULL" | b"null")
}

#[derive(Clone, Copy)]
pub(super) struct Spelling {
    date_order: DateOrder,
    decimal_mark: DecimalMark,
}

impl Spelling {
    pub fn new(settings: &Settings) -> Self {
        Spelling { date_order: settings.input_format_date_order, decimal_mark: settings.input_format_decimal_mark }
    }

    /// The same, but without a decimal comma.
    pub fn with_decimal_point(self) -> Self {
        let decimal_mark = if self.has_decimal_comma() { DecimalMark::Unset } else { self.decimal_mark };
        Spelling { decimal_mark, ..self }
    }

    /// The same with this decimal mark, unless a setting has chosen one.
    pub fn assuming(self, decimal_mark: DecimalMark) -> Self {
        if self.decimal_mark == DecimalMark::Unset { Spelling { decimal_mark, ..self } } else { self }
    }

    #[inline]
    pub fn has_decimal_comma(self) -> bool {
        self.decimal_mark == DecimalMark::Comma
    }

    /// The usual spelling of a number or a date, if a setting says how this one is written.
    pub fn by_settings(self, text: &[u8], base: &DataType) -> Option<String> {
        let text = std::str::from_utf8(text).ok()?.trim();
        if base.is_number() && self.decimal_mark != DecimalMark::Unset {
            self.number(text, false)
        } else if base.is_date_or_time() {
            self.date(text)
        } else {
            None
        }
    }

    /// Whether even the usual spelling means something else, as `1.234` does beside a decimal comma.
    #[inline]
    pub fn overrides(self, base: &DataType) -> bool {
        self.has_decimal_comma() && base.is_number()
    }

    /// The same value in the usual spelling. Empty if the text is blank.
    pub fn respell(self, text: &[u8], base: &DataType) -> Option<String> {
        let text = std::str::from_utf8(text).ok()?.trim();
        match base {
            _ if base.is_string() => None,
            _ if text.is_empty() || *base == DataType::Bool => Some(text.into()),
            _ if base.is_integer() && text.contains(['e', 'E']) => {
                self.number(text, false).and_then(|text| whole_power(&text))
            }
            _ if base.is_number() => self.number(text, base.is_integer()),
            DataType::Date | DataType::Date32 if let Some(day) = midnight_in_milliseconds(text) => Some(day),
            _ if base.is_date_or_time() => Some(self.date(text).unwrap_or_else(|| text.into())),
            _ => Some(text.into()),
        }
    }

    /// A number without its grouping marks, and with a point for its decimal mark.
    fn number(self, text: &str, is_integer: bool) -> Option<String> {
        const SPACES: [char; 3] = [' ', '\u{a0}', '\u{202f}'];
        if text.len() > MAX_SPELT_BYTES {
            return None;
        }

        let text = text.replace('\u{2212}', "-");
        let (point, grouping) = match self.decimal_mark {
            DecimalMark::Unset => ('.', ' '),
            DecimalMark::Point => ('.', ','),
            DecimalMark::Comma => (',', '.'),
        };
        let (whole, fraction) = text.split_once(point).unwrap_or((&text, ""));

        // Marks in the whole part must set off groups of three digits.
        let groups: Vec<&str> = whole.split(|mark| mark == grouping || SPACES.contains(&mark)).collect();
        let first_digits = groups[0].trim_start_matches(['-', '+']);
        let is_grouped = (1..=3).contains(&first_digits.len())
            && !first_digits.starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3);
        if (groups.len() > 1 && !is_grouped) || (whole.is_empty() && fraction.is_empty()) {
            return None;
        }

        // `2.0` is how a column of floats holds an integer, but `2.000` may be two thousand.
        let may_be_grouped = self.decimal_mark == DecimalMark::Unset && fraction.len() == 3;
        let is_whole = fraction.is_empty() || (is_integer && !may_be_grouped && fraction.bytes().all(|b| b == b'0'));
        Some(if is_whole { groups.concat() } else { format!("{}.{fraction}", groups.concat()) })
    }

    /// A date whose year comes last, with its year first. `None` unless a setting gives the order of the rest.
    fn date(self, text: &str) -> Option<String> {
        let ([first, second, year], time) = year_last(text)?;
        match self.date_order {
            DateOrder::Unset => None,
            DateOrder::DayFirst => Some(format!("{year}-{second:0>2}-{first:0>2}{time}")),
            DateOrder::MonthFirst => Some(format!("{year}-{first:0>2}-{second:0>2}{time}")),
        }
    }

    /// The end of a message about refused text, naming the setting that would decide it.
    pub fn hint(self, text: &[u8], data_type: &DataType) -> &'static str {
        let text = String::from_utf8_lossy(&text[..text.len().min(MAX_SPELT_BYTES)]);
        let base = data_type.base();
        let has_digits = text.contains(|character: char| character.is_ascii_digit());
        if base.is_date_or_time() && self.date_order == DateOrder::Unset && year_last(text.trim()).is_some() {
            ". To say whether the day or the month comes first, set input_format_date_order to 'dmy' or 'mdy'"
        } else if base.is_number() && has_digits && (text.contains(',') || has_points_as_groups(&text)) {
            ". To say which mark is the decimal one, set input_format_decimal_mark to ',' or '.'"
        } else if data_type.is_nullable() && !has_digits {
            ". If it stands for NULL, set format_csv_null_representation or format_tsv_null_representation"
        } else {
            ""
        }
    }
}

/// `1e+05` or `2.404E+03` as digits, if it is whole. A spreadsheet writes numbers of twelve digits so, and rounds them.
fn whole_power(text: &str) -> Option<String> {
    const FINEST_SCALE: u8 = 20;
    let scaled = read_decimal(text.as_bytes(), FINEST_SCALE)?;
    let unit = 10i128.pow(FINEST_SCALE.into());
    let whole = scaled / unit;

    // A number too small for the scale reads as zero, but is not whole.
    let is_zero = text.parse() == Ok(0.0);
    let is_whole = scaled % unit == 0 && (scaled != 0 || is_zero);
    let may_be_rounded = whole.abs() >= 10i128.pow(11);
    (is_whole && !may_be_rounded).then(|| whole.to_string())
}

/// The day that starts this many milliseconds after 1970, which is how pandas writes a date in JSON.
fn midnight_in_milliseconds(text: &str) -> Option<String> {
    const PER_DAY: i64 = SECONDS_PER_DAY * 1000;
    let milliseconds: i64 = text.parse().ok().filter(|_| (12..=13).contains(&text.len()))?;
    let (year, month, day) = civil_from_days(milliseconds / PER_DAY);
    (milliseconds % PER_DAY == 0).then(|| format!("{year:04}-{month:02}-{day:02}"))
}

/// Whether it could be `1.234` for 1234.
fn has_points_as_groups(text: &str) -> bool {
    let is_group = |group: &str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    text.trim().split_once('.').is_some_and(|(_, rest)| rest.split('.').all(is_group))
}

/// The three numbers of a date such as `31/12/2024`, and what follows them.
fn year_last(text: &str) -> Option<([&str; 3], &str)> {
    let (date, time) = text.split_at(text.find([' ', 'T']).unwrap_or(text.len()));
    let parts: [&str; 3] = date.splitn(4, ['/', '.', '-']).collect::<Vec<_>>().try_into().ok()?;
    let all_digits = parts.iter().all(|part| part.bytes().all(|byte| byte.is_ascii_digit()));
    (all_digits && matches!(parts.map(str::len), [1 | 2, 1 | 2, 4])).then_some((parts, time))
}
