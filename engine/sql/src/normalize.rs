//! What statements that differ only in their constants have in common.

use crate::dollar_tags::DollarTags;
use crate::lexer::{Kind, next_token};

/// The tokens of a statement, without comments, and with one `?` for each literal or list of literals.
pub fn normalize(text: &[u8]) -> Vec<u8> {
    let mut normal = Vec::new();
    let mut tags = DollarTags::default();
    let mut token = next_token(text, 0, None, &mut tags);
    loop {
        match token.kind {
            Kind::End | Kind::Invalid(_) => return normal,
            Kind::Number | Kind::Str(_) if normal.ends_with(b"? , ") => normal.truncate(normal.len() - ", ".len()),
            Kind::Number | Kind::Str(_) => normal.extend(b"? "),
            Kind::Word | Kind::QuotedName(_) | Kind::Symbol => {
                normal.extend(&text[token.start..token.end]);
                normal.push(b' ');
            }
        }
        token = next_token(text, token.end, Some(&token), &mut tags);
    }
}
