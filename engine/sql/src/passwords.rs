//! Keeping passwords out of the statements that are shown and logged.

use crate::dollar_tags::DollarTags;
use crate::lexer::{Kind, Token, next_token};

/// The text with `'[HIDDEN]'` for the PASSWORD of a dictionary's source. It may be cut short, and need not parse.
pub fn hide_passwords(text: &[u8]) -> Vec<u8> {
    let spells = |token: &Token, word: &str| text[token.start..token.end].eq_ignore_ascii_case(word.as_bytes());

    let mut shown = Vec::new();
    let mut copied = 0;
    let mut is_in_source = false;
    let mut tags = DollarTags::default();
    let mut previous = next_token(text, 0, None, &mut tags);
    while !matches!(previous.kind, Kind::End | Kind::Invalid(_)) {
        let token = next_token(text, previous.end, Some(&previous), &mut tags);
        is_in_source |= spells(&previous, "SOURCE") && spells(&token, "(");

        if is_in_source && spells(&previous, "PASSWORD") && !matches!(token.kind, Kind::Symbol | Kind::End) {
            shown.extend(&text[copied..token.start]);
            shown.extend(b"'[HIDDEN]'");
            copied = if matches!(token.kind, Kind::Invalid(_)) { text.len() } else { token.end };
        }
        previous = token;
    }

    shown.extend(&text[copied..]);
    shown
}
