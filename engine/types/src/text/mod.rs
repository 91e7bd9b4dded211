//! Values as text, the way ClickHouse prints and reads them.

mod addresses;
mod best_effort;
mod options;
mod print;
mod read;
mod scalars;

pub use addresses::{ipv6_of, print_ipv4, print_ipv6, read_ipv4, read_ipv6};
pub use best_effort::{WrittenTime, read_best_effort};
pub use options::PrintOptions;
pub(crate) use print::print_f64;
pub use print::{Printer, Style, escape, print_value};
pub use read::{Reader, read_value};
pub(crate) use scalars::read_offset;
pub use scalars::{DigitCounts, digit_counts, read_date, read_decimal, read_unscaled};

/// Decodes the escape whose backslash came just before `rest`, and gives the number of bytes that it used.
pub fn unescape_one(rest: &[u8], out: &mut Vec<u8>) -> usize {
    let digit = |at: usize| rest.get(at).and_then(|&byte| char::from(byte).to_digit(16));
    let Some(&first) = rest.first() else {
        out.push(b'\\');
        return 0;
    };
    if let (b'x', Some(high), Some(low)) = (first, digit(1), digit(2)) {
        out.push((high * 16 + low) as u8);
        return 3;
    }
    match first {
        b'n' => out.push(b'\n'),
        b't' => out.push(b'\t'),
        b'r' => out.push(b'\r'),
        b'0' => out.push(0),
        b'a' => out.push(7),
        b'b' => out.push(8),
        b'v' => out.push(11),
        b'f' => out.push(12),
        b'e' => out.push(27),
        b'N' => {}
        b'\\' | b'\'' | b'"' | b'`' | b'/' | b'=' | ..=31 => out.push(first),
        // Patterns rely on the backslash staying, as in '\d' and '\%'.
        _ => out.extend([b'\\', first]),
    }
    1
}

/// Appends text with its escapes decoded.
pub fn unescape(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = memchr::memchr(b'\\', text) {
        out.extend_from_slice(&text[..at]);
        text = &text[at + 1 + unescape_one(&text[at + 1..], out)..];
    }
    out.extend_from_slice(text);
}
