//! What a shell needs to know of a script before it sends the statements.

use super::Parser;
use crate::ast::{Insert, InsertSource, Statement};
use crate::dollar_tags::DollarTags;
use crate::lexer::{Kind, Token, next_token};

const VERBS: &str = "ALTER ATTACH CHECK CREATE DELETE DESC DESCRIBE DETACH DROP EXCHANGE EXISTS EXPLAIN INSERT KILL OPTIMIZE \
    RENAME REPLACE SELECT SET SHOW SYSTEM TRUNCATE USE WITH";

/// Ends a statement as a semicolon does, and asks for the Vertical format.
const VERTICAL_MARK: &str = "\\G";

/// The statements of a script, which semicolons outside quotes and comments separate. A `\G` also ends a statement,
/// and stays in it.
///
/// The data after `INSERT ... FORMAT` is not SQL, and has quotes and semicolons of its own. It runs on to the first
/// semicolon after which the script ends or a statement begins.
pub fn split_script(mut text: &[u8]) -> Vec<&[u8]> {
    let mut statements = Vec::new();
    loop {
        let first = next_token(text, 0, None, &mut DollarTags::default());
        if first.kind == Kind::End {
            return statements;
        }
        text = &text[first.start..];

        let length = match data_start(text) {
            Some(start) => data_end(text, start),
            None => sql_length(text),
        };
        let is_vertical = text[length..].starts_with(VERTICAL_MARK.as_bytes());
        let next = length + if is_vertical { VERTICAL_MARK.len() } else { ";".len() };
        if length > 0 {
            statements.push(&text[..if is_vertical { next } else { length }]);
        }
        text = text.get(next..).unwrap_or_default();
    }
}

/// The length of the SQL before the next semicolon or `\G`, or before the end.
fn sql_length(text: &[u8]) -> usize {
    let is_terminator = |rest: &[u8]| rest.starts_with(b";") || rest.starts_with(VERTICAL_MARK.as_bytes());
    let mut tags = DollarTags::default();
    let mut token = next_token(text, 0, None, &mut tags);
    while token.kind != Kind::End && !is_terminator(&text[token.start..]) {
        token = next_token(text, token.end, None, &mut tags);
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
    take_infile(&sql).is_some() || super::parse(take_outfile(&sql).0.as_bytes()).is_ok()
}

/// The clause `INTO OUTFILE 'path' [APPEND | TRUNCATE]`.
pub struct Outfile {
    pub path: String,
    pub if_exists: IfFileExists,
}

/// What INTO OUTFILE does to a file that is there already.
#[derive(Clone, Copy, PartialEq)]
pub enum IfFileExists {
    Refuse,
    Append,
    Truncate,
}

/// A statement without its INTO OUTFILE, and that clause. A client writes the file; a server refuses the clause.
pub fn take_outfile(text: &str) -> (String, Option<Outfile>) {
    let mut parser = Parser::new(text.as_bytes());
    while !parser.sees("INSERT") && !matches!(parser.kind(0), Kind::End | Kind::Invalid(_)) {
        let start = parser.token(0).start;
        if let Ok(Some(path)) = parser.after("INTO OUTFILE", Parser::string) {
            let chosen = parser.eat_one_of(&[("APPEND", IfFileExists::Append), ("TRUNCATE", IfFileExists::Truncate)]);
            let clause = Outfile { path, if_exists: chosen.unwrap_or(IfFileExists::Refuse) };
            return ([&text[..start], &text[parser.offset()..]].concat(), Some(clause));
        }
        parser.at += 1;
    }
    (text.into(), None)
}

/// One of [`split_script`]'s statements without its closing `\G`, if it has one.
pub fn take_vertical_mark(text: &str) -> Option<&str> {
    let sql = text.strip_suffix(VERTICAL_MARK)?;
    let is_terminator = data_start(text.as_bytes()).is_none() && sql_length(text.as_bytes()) == sql.len();
    is_terminator.then_some(sql)
}

/// An INSERT with `FROM INFILE 'path' [COMPRESSION 'codec']`. A client reads the file; a server refuses the clause.
pub struct Infile {
    /// The INSERT without the clause.
    pub statement: String,
    pub path: String,
    pub compression: Option<String>,
}

/// Takes the clause out of an INSERT that has it.
pub fn take_infile(text: &str) -> Option<Infile> {
    // Parsing stops at the clause, so the same words in a query or in the data are never taken for it.
    let mut parser = Parser::new(text.as_bytes());
    if !parser.sees("INSERT") || parser.command().is_ok() || !parser.sees_infile() {
        return None;
    }

    let start = parser.token(0).start;
    let path = parser.after("FROM INFILE", Parser::string).ok()??;
    let compression = parser.after("COMPRESSION", Parser::string).ok()?;
    let statement = [&text[..start], &text[parser.offset()..]].concat();
    Some(Infile { statement, path, compression })
}

impl Parser<'_> {
    /// A query may also start with FROM, and read a table of that name.
    pub(super) fn sees_infile(&mut self) -> bool {
        self.sees("FROM INFILE") && matches!(self.kind(2), Kind::Str(_))
    }
}
