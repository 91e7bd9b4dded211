//! What a shell needs to know of a script before it sends the statements.

use super::Parser;
use crate::ast::{Insert, InsertSource, Statement};
use crate::lexer::{Kind, Token, next_token};

const VERBS: &str = "ALTER ATTACH CHECK CREATE DELETE DESC DESCRIBE DETACH DROP EXCHANGE EXISTS EXPLAIN INSERT KILL OPTIMIZE \
    RENAME REPLACE SELECT SET SHOW SYSTEM TRUNCATE USE WITH";

/// The statements of a script, which semicolons outside quotes and comments separate.
///
/// The data after `INSERT ... FORMAT` is not SQL, and has quotes and semicolons of its own. It runs on to the first
/// semicolon after which the script ends or a statement begins.
pub fn split_script(mut text: &[u8]) -> Vec<&[u8]> {
    let mut statements = Vec::new();
    loop {
        let first = next_token(text, 0, None);
        if first.kind == Kind::End {
            return statements;
        }
        text = &text[first.start..];

        let length = match data_start(text) {
            Some(start) => data_end(text, start),
            None => sql_length(text),
        };
        if length > 0 {
            statements.push(&text[..length]);
        }
        text = text.get(length + 1..).unwrap_or_default();
    }
}

/// The length of the SQL before the next semicolon, or before the end.
fn sql_length(text: &[u8]) -> usize {
    let mut token = next_token(text, 0, None);
    while token.kind != Kind::End && &text[token.start..token.end] != b";" {
        token = next_token(text, token.end, None);
    }
    token.start
}

/// Where the inline data starts, if the text is an INSERT that has some. Values is left out, since it is written as
/// SQL is.
fn data_start(text: &[u8]) -> Option<usize> {
    let mut parser = Parser::new(text);
    if !parser.sees("INSERT") {
        return None;
    }
    match parser.command() {
        Ok(Statement::Insert(Insert { source: InsertSource::Data { format, offset }, .. })) => {
            (!format.eq_ignore_ascii_case("Values") && !parser.sees(";")).then_some(offset)
        }
        _ => None,
    }
}

/// The position of the semicolon that ends inline data, or the end of the text.
fn data_end(text: &[u8], start: usize) -> usize {
    let first_line_end = (start.saturating_sub(1)..text.len()).find(|&at| text[at] == b'\n').unwrap_or(text.len());
    let ends_data = |at: usize| {
        let rest = &text[at + 1..];
        // The lexer would follow a stray quote through the rest of the data, and take the cell `#1` for a comment.
        let next = rest.trim_ascii_start();
        let may_begin = |byte: &u8| byte.is_ascii_alphabetic() || (next.len() < rest.len() && b"-/#".contains(byte));
        if !next.first().is_none_or(may_begin) {
            return false;
        }

        let mut parser = Parser::new(rest);
        let Token { kind, start, end } = parser.token(0).clone();
        let has_verb =
            VERBS.split(' ').any(|verb| parser.sees(verb)) && rest.get(end).is_some_and(u8::is_ascii_whitespace);
        // Within a row of several lines of data, what looks like a statement is a cell.
        let is_between_rows = at < first_line_end || matches!(text[at - 1], b'\n' | b'}' | b']');
        let starts_line = rest[..start].contains(&b'\n');
        kind == Kind::End || (has_verb && (starts_line || (is_between_rows && is_whole_statement(rest))))
    };

    (start..text.len()).find(|&at| text[at] == b';' && ends_data(at)).unwrap_or(text.len())
}

/// Whether the text up to the next semicolon can be run.
fn is_whole_statement(text: &[u8]) -> bool {
    let sql = String::from_utf8_lossy(&text[..sql_length(text)]);
    super::parse(take_outfile(&sql).0.as_bytes()).is_ok()
}

/// A statement without its `INTO OUTFILE 'path'`, and the path. A client writes the file; a server refuses the clause.
pub fn take_outfile(text: &str) -> (String, Option<String>) {
    let mut parser = Parser::new(text.as_bytes());
    while !parser.sees("INSERT") && !matches!(parser.kind(0), Kind::End | Kind::Invalid(_)) {
        let start = parser.token(0).start;
        if let Ok(Some(path)) = parser.after("INTO OUTFILE", Parser::string) {
            return ([&text[..start], &text[parser.offset()..]].concat(), Some(path));
        }
        parser.at += 1;
    }
    (text.into(), None)
}
