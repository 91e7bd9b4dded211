//! Writing a JSON value again, without blanks and with one spelling for each string and number.

use super::scan::{Kind, Node, value_end};
use crate::text::{PrintOptions, Style, print_f64};

/// Appends a value as ClickHouse prints it: `[1.50, 1e2]` becomes `[1.5,100]`.
pub fn write_compact(node: Node, options: &PrintOptions, out: &mut Vec<u8>) {
    let text = node.0;
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        match byte {
            ..=b' ' => at += 1,
            b'[' | b']' | b'{' | b'}' | b',' | b':' => {
                out.push(byte);
                at += 1;
            }
            _ => {
                let end = value_end(text, at).unwrap_or(text.len());
                write_scalar(Node(&text[at..end]), options, out);
                at = end;
            }
        }
    }
}

fn write_scalar(node: Node, options: &PrintOptions, out: &mut Vec<u8>) {
    match node.kind() {
        Kind::String => options.escape(&node.text(), Style::Json, out),
        Kind::Int64 | Kind::UInt64 if options.quotes_wide_integers => options.escape(node.0, Style::Json, out),
        Kind::Int64 if node.0 == b"-0" => out.push(b'0'),
        Kind::Float64 => {
            let quote = options.quotes_wide_floats.then_some(b'"');
            out.extend(quote);
            print_f64(node.float().unwrap_or_default(), Style::Json, out);
            out.extend(quote);
        }
        Kind::Null | Kind::Bool | Kind::Int64 | Kind::UInt64 | Kind::Array | Kind::Object => {
            out.extend_from_slice(node.0)
        }
    }
}
