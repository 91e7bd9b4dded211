//! A recursive-descent parser. This file holds its cursor; the others hold the grammar.

mod alter;
mod constraints;
mod create;
mod dictionary;
mod expr;
mod from;
mod functions;
mod indexes;
mod numbers;
mod projections;
mod refresh;
mod script;
mod select;
mod show;
mod special_forms;
mod stars;
mod statement;
mod ttl;
mod window;

use std::collections::BTreeMap;

pub use script::{IfFileExists, Infile, Outfile, split_script, take_infile, take_outfile, take_vertical_mark};
use tally_types::{DataType, Error, Result, bail, error};

use crate::ast::{Expr, Parsed, Query, SettingList, TableName};
use crate::dollar_tags::DollarTags;
use crate::lexer::{Kind, Token, next_token};

/// The longest statement, not counting an INSERT's data.
pub const MAX_QUERY_BYTES: usize = 4 << 20;

/// The deepest tree. A chain such as `1 + 1 + 1` is as deep as it is long.
const MAX_DEPTH: usize = 500;

/// Parses one statement for its shape: a `{name:Identifier}` stands as the parameter's own name.
pub fn parse(text: &[u8]) -> Result<Parsed> {
    Parser::new(text).statement()
}

/// Parses one statement to run it. Each `{name:Identifier}` becomes one name, whatever characters its value has.
pub fn parse_with(text: &[u8], parameters: &BTreeMap<String, String>) -> Result<Parsed> {
    let mut parser = Parser { parameters: Some(parameters), ..Parser::new(text) };
    let parsed = parser.statement()?;
    match parser.unset_parameter {
        Some(name) => bail!(UNKNOWN_QUERY_PARAMETER, "The parameter {name} has no value: pass param_{name}"),
        None => Ok(parsed),
    }
}

/// Parses text that is one expression and nothing more.
pub fn parse_expr(text: &[u8]) -> Result<Expr> {
    let mut parser = Parser::new(text);
    let expr = parser.expr()?;
    parser.end()?;
    Ok(expr)
}

/// Parses text that is one SELECT, or a UNION of them, and nothing more.
pub fn parse_query(text: &[u8]) -> Result<Query> {
    let mut parser = Parser::new(text);
    let query = parser.query()?;
    parser.end()?;
    Ok(query)
}

/// The name in the `{name:Identifier}` that starts with this token, and where that ends.
fn identifier_parameter<'a>(text: &'a [u8], open: &Token, tags: &mut DollarTags<'a>) -> Option<(String, usize)> {
    // The token after this one, provided that this one is spelled so.
    let mut after = |token: &Token, spelling: &[u8]| {
        (&text[token.start..token.end] == spelling).then(|| next_token(text, token.end, None, tags))
    };

    let name = after(open, b"{").filter(|name| name.kind == Kind::Word)?;
    let colon = after(&name, &text[name.start..name.end])?;
    let type_name = after(&colon, b":")?;
    let close = after(&type_name, b"Identifier")?;
    if &text[close.start..close.end] != b"}" {
        return None;
    }
    Some((String::from_utf8_lossy(&text[name.start..name.end]).into(), close.end))
}

struct Parser<'a> {
    text: &'a [u8],
    /// The tokens read so far. Reading only on demand keeps the lexer out of inline data.
    tokens: Vec<Token>,
    tags: DollarTags<'a>,
    /// The index in `tokens` of the next token to take.
    at: usize,
    depth: usize,
    parameters: Option<&'a BTreeMap<String, String>>,
    /// The last `{name:Identifier}` met that has no value.
    unset_parameter: Option<String>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a [u8]) -> Self {
        Parser {
            text,
            tokens: Vec::new(),
            tags: DollarTags::default(),
            at: 0,
            depth: 0,
            parameters: None,
            unset_parameter: None,
        }
    }

    /// The token that lies `ahead` places after the next one.
    fn token(&mut self, ahead: usize) -> &Token {
        while self.tokens.len() <= self.at + ahead {
            let previous = self.tokens.last();
            let mut token = next_token(self.text, previous.map_or(0, |token| token.end), previous, &mut self.tags);
            if let Some((name, end)) = identifier_parameter(self.text, &token, &mut self.tags) {
                token = Token { kind: Kind::QuotedName(self.value_of(name)), end, ..token };
            }
            if token.end > MAX_QUERY_BYTES {
                token.kind = Kind::Invalid("the statement is longer than 4 MiB");
            }
            self.tokens.push(token);
        }
        &self.tokens[self.at + ahead]
    }

    /// A parameter's value. One that has none is noted, and stands as its own name.
    fn value_of(&mut self, parameter: String) -> String {
        let value = self.parameters.and_then(|parameters| parameters.get(&parameter)).cloned();
        value.unwrap_or_else(|| self.unset_parameter.insert(parameter).clone())
    }

    fn kind(&mut self, ahead: usize) -> &Kind {
        &self.token(ahead).kind
    }

    fn spelling(&mut self, ahead: usize) -> &'a [u8] {
        let Token { start, end, .. } = *self.token(ahead);
        &self.text[start..end]
    }

    /// Where the last token taken ends.
    fn offset(&self) -> usize {
        self.at.checked_sub(1).map_or(0, |last| self.tokens[last].end)
    }

    fn is_at(&mut self, ahead: usize, word: &str) -> bool {
        self.spelling(ahead).eq_ignore_ascii_case(word.as_bytes())
    }

    /// Whether the next tokens are these keywords or symbols, given with spaces between them.
    fn sees(&mut self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(ahead, word)| self.is_at(ahead, word))
    }

    /// Takes the phrase if it is next, and says whether it was.
    fn eat(&mut self, phrase: &str) -> bool {
        let found = self.sees(phrase);
        if found {
            self.at += phrase.split(' ').count();
        }
        found
    }

    /// Takes the first of the phrases that is next, and gives what it stands for.
    fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        for &(phrase, meaning) in choices {
            if self.eat(phrase) {
                return Some(meaning);
            }
        }
        None
    }

    /// Whether one of the phrases is next.
    fn sees_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.sees(phrase))
    }

    /// Takes the first of the phrases that is next, and says whether there was one.
    fn eat_any(&mut self, phrases: &[&str]) -> bool {
        for phrase in phrases {
            if self.eat(phrase) {
                return true;
            }
        }
        false
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    /// What `item` parses, if the phrase comes first.
    fn after<T>(&mut self, phrase: &str, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(phrase) { item(self).map(Some) } else { Ok(None) }
    }

    /// A syntax error at the next token.
    fn expected(&mut self, what: &str) -> Error {
        let Token { kind, start, .. } = self.token(0).clone();
        let line = 1 + self.text[..start].iter().filter(|&&byte| byte == b'\n').count();
        let column = 1 + self.text[..start].iter().rev().take_while(|&&byte| byte != b'\n').count();
        let near = String::from_utf8_lossy(&self.text[start..self.text.len().min(start + 30)]);

        let problem = match kind {
            Kind::Invalid(reason) => reason.to_string(),
            Kind::End => format!("expected {what}, but the statement ends"),
            _ => format!("expected {what} at '{}'", near.lines().next().unwrap_or_default()),
        };
        error!(SYNTAX_ERROR, "Syntax error at position {} (line {line}, column {column}): {problem}", start + 1)
    }

    fn end(&mut self) -> Result<()> {
        while self.eat(";") {}
        if *self.kind(0) == Kind::End { Ok(()) } else { Err(self.expected("the end of the statement")) }
    }

    /// Counts one more level of the tree against [`MAX_DEPTH`].
    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!(TOO_DEEP_RECURSION, "The statement nests more than {MAX_DEPTH} levels deep");
        }
        Ok(())
    }

    /// Runs a rule one level down. The rule may [`deepen`](Self::deepen) further as it wraps what it has.
    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        let result = self.deepen().and_then(|()| rule(self));
        self.depth = depth;
        result
    }

    fn is_name(&mut self, ahead: usize) -> bool {
        matches!(self.kind(ahead), Kind::Word | Kind::QuotedName(_))
    }

    fn name(&mut self) -> Result<String> {
        let name = match self.kind(0).clone() {
            Kind::Word => String::from_utf8_lossy(self.spelling(0)).into_owned(),
            Kind::QuotedName(name) if !name.is_empty() => name,
            _ => return Err(self.expected("a name")),
        };
        self.at += 1;
        Ok(name)
    }

    /// A column's name, which has dots if it is a member of a nested structure.
    fn column_name(&mut self) -> Result<String> {
        Ok(self.dotted_name()?.join("."))
    }

    fn dotted_name(&mut self) -> Result<Vec<String>> {
        let mut parts = vec![self.name()?];
        while self.eat(".") {
            parts.push(self.name()?);
        }
        Ok(parts)
    }

    fn table_name(&mut self) -> Result<TableName> {
        let first = self.name()?;
        Ok(match self.after(".", Self::name)? {
            Some(name) => TableName { database: Some(first), name },
            None => TableName { database: None, name: first },
        })
    }

    fn string(&mut self) -> Result<String> {
        let Kind::Str(bytes) = self.kind(0).clone() else { return Err(self.expected("a string")) };
        self.at += 1;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn name_or_string(&mut self) -> Result<String> {
        if self.is_name(0) { self.name() } else { self.string() }
    }

    /// One or more items, with commas between them.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Any number of items and then `close`, the opening bracket being already taken.
    fn list_until<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(",") && !self.sees(close) {
                return Err(self.expected(&format!("',' or '{close}'")));
            }
        }
        Ok(items)
    }

    fn settings(&mut self) -> Result<SettingList> {
        self.list(Self::setting)
    }

    /// `name = value`, or a name alone, which switches the setting on.
    fn setting(&mut self) -> Result<(String, String)> {
        let name = self.name()?;
        if self.sees(",") || self.sees(";") || *self.kind(0) == Kind::End {
            return Ok((name, "true".into()));
        }

        self.expect("=")?;
        if name.starts_with("param_") && ["[", "(", "{"].iter().any(|bracket| self.sees(bracket)) {
            let start = self.token(0).start;
            self.pass_literal()?;
            return Ok((name, String::from_utf8_lossy(&self.text[start..self.offset()]).into_owned()));
        }
        if self.sees("{") {
            return Ok((name, self.map_text()?));
        }

        let sign = if self.eat("-") { "-" } else { "" };
        let value = match self.kind(0) {
            Kind::Str(_) => self.string()?,
            Kind::Number => {
                let digits = self.spelling(0);
                self.at += 1;
                String::from_utf8_lossy(digits).into_owned()
            }
            _ => self.name()?,
        };
        Ok((name, format!("{sign}{value}")))
    }

    /// Passes over an array, a tuple, a map or a single value. A parameter's type says later how to read it.
    fn pass_literal(&mut self) -> Result<()> {
        self.nested(|parser| {
            if let Some(close) = parser.eat_one_of(&[("[", "]"), ("(", ")")]) {
                parser.list_until(close, Self::pass_literal)?;
            } else if parser.eat("{") {
                parser.list_until("}", |parser| {
                    parser.pass_literal()?;
                    parser.expect(":")?;
                    parser.pass_literal()
                })?;
            } else {
                parser.primary()?;
            }
            Ok(())
        })
    }

    /// A map of strings, such as `{'a': 'b'}`, as it is written.
    fn map_text(&mut self) -> Result<String> {
        let start = self.token(0).start;
        self.expect("{")?;
        self.list_until("}", |parser| {
            parser.string()?;
            parser.expect(":")?;
            parser.string()
        })?;
        Ok(String::from_utf8_lossy(&self.text[start..self.offset()]).into_owned())
    }

    fn optional_settings(&mut self) -> Result<SettingList> {
        Ok(self.after("SETTINGS", Self::settings)?.unwrap_or_default())
    }

    /// Finds where a type's name ends, and leaves its grammar to [`DataType::parse`].
    fn data_type(&mut self) -> Result<DataType> {
        // Standard SQL spells some string types in several words.
        let mut text = self.name()?;
        if text.eq_ignore_ascii_case("NATIONAL") {
            text = self.name()?;
        }
        if self.eat("VARYING") || self.eat("LARGE OBJECT") {
            text = "String".into();
        }

        // Copy the arguments, up to the bracket that closes them.
        let mut open_brackets = 0;
        while open_brackets > 0 || (self.sees("(") && !text.ends_with(')')) {
            if matches!(self.kind(0), Kind::End | Kind::Invalid(_)) {
                return Err(self.expected("')'"));
            }
            open_brackets += i32::from(self.sees("(")) - i32::from(self.sees(")"));
            if self.token(0).start > self.offset() {
                text.push(' ');
            }
            text.push_str(&String::from_utf8_lossy(self.spelling(0)));
            self.at += 1;
        }

        // Of the words that may follow a type, only UNSIGNED changes it.
        self.eat_any(&["PRECISION", "SIGNED"]);
        let data_type = DataType::parse(&text)?;
        if data_type.is_signed_integer() && self.eat("UNSIGNED") {
            DataType::parse(&format!("U{data_type}"))
        } else {
            Ok(data_type)
        }
    }
}
