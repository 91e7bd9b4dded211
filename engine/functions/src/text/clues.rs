//! The plain text that a string must contain to match a pattern.

use tally_types::Value;

use crate::predicate::{Alternatives, Clue};

pub(super) fn of_prefix(args: &[Value]) -> Option<Alternatives> {
    Some(vec![vec![Clue::Part { text: args.first()?.as_bytes()?.to_vec(), at_start: true, at_end: false }]])
}

pub(super) fn of_suffix(args: &[Value]) -> Option<Alternatives> {
    Some(vec![vec![Clue::Part { text: args.first()?.as_bytes()?.to_vec(), at_start: false, at_end: true }]])
}

/// A FixedString is sought without its padding.
pub(super) fn of_any_part(args: &[Value]) -> Option<Alternatives> {
    args.first()?.as_slice()?.iter().map(|part| Some(vec![Clue::anywhere(crate::unpadded(part.as_bytes()?))])).collect()
}

/// The stretches between the wildcards.
pub(super) fn of_like(args: &[Value]) -> Option<Alternatives> {
    let mut bytes = args.first()?.as_str()?.bytes().peekable();
    let mut clues = Vec::new();
    let mut text = Vec::new();
    while let Some(byte) = bytes.next() {
        if byte == b'%' || byte == b'_' {
            clues.push(Clue::Part { text: std::mem::take(&mut text), at_start: clues.is_empty(), at_end: false });
        } else {
            let escaped = bytes.next_if(|next| byte == b'\\' && b"%_\\".contains(next));
            text.push(escaped.unwrap_or(byte));
        }
    }

    clues.push(Clue::Part { text, at_start: clues.is_empty(), at_end: true });
    Some(vec![clues])
}

/// Understands plain text, `.`, `.*`, `.+`, the anchors and `|`. Any other syntax gives no clue.
pub(super) fn of_regex(args: &[Value]) -> Option<Alternatives> {
    let pattern = args.first()?.as_str()?.replace(".*", ".").replace(".+", ".");
    if pattern.contains(['\\', '(', ')', '[', ']', '{', '}', '*', '+', '?']) {
        return None;
    }

    let of_branch = |branch: &str| branch.split(['.', '^', '$']).map(|text| Clue::anywhere(text.as_bytes())).collect();
    Some(pattern.split('|').map(of_branch).collect())
}
