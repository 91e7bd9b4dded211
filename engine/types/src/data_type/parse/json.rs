//! Reads the arguments of the types JSON and Dynamic.

use super::Parser;
use crate::data_type::json::{JsonArguments, JsonType};
use crate::{DataType, Result, bail};

/// A JSON type inside another doubles the cost of building a reader, so it counts as this many levels of nesting.
const LEVELS_OF_A_PATH: usize = 12;

/// Every value spells out each typed path, and a zero byte of padding takes six.
const MAX_PATH_WIDTH: usize = 1024;

impl Parser<'_> {
    pub(super) fn json(&mut self, depth: usize) -> Result<DataType> {
        let mut arguments = JsonArguments::default();
        self.arguments(|parser| parser.json_argument(depth, &mut arguments))?;
        JsonType::new(arguments).map(DataType::Json)
    }

    fn json_argument(&mut self, depth: usize, arguments: &mut JsonArguments) -> Result<()> {
        if self.eat_keyword("SKIP") {
            if self.eat_keyword("REGEXP") {
                arguments.skipped_patterns.push(self.quoted('\'')?);
            } else {
                arguments.skipped_paths.push(self.path()?);
            }
            return Ok(());
        }

        let name = self.path()?;
        if !self.eat('=') {
            let data_type = self.data_type(depth + LEVELS_OF_A_PATH)?;
            let is_unfit = |inner: &DataType| {
                matches!(inner, DataType::AggregateFunction(_)) || inner.fixed_width() > Some(MAX_PATH_WIDTH)
            };
            if data_type.contains(&is_unfit) {
                bail!(BAD_ARGUMENTS, "The JSON path {name} cannot be of the type {data_type}");
            }
            arguments.typed_paths.push((name, data_type));
            return Ok(());
        }

        match name.as_str() {
            "max_dynamic_paths" => arguments.max_dynamic_paths = self.limit(&name, 10_000)?,
            "max_dynamic_types" => arguments.max_dynamic_types = self.limit(&name, 254)?,
            _ => bail!(BAD_ARGUMENTS, "JSON has no parameter {name}: use max_dynamic_paths or max_dynamic_types"),
        }
        Ok(())
    }

    /// `max_types` only tunes ClickHouse's storage, and is dropped.
    pub(super) fn dynamic(&mut self) -> Result<DataType> {
        self.arguments(|parser| {
            if !parser.eat_keyword("max_types") || !parser.eat('=') {
                return Err(parser.expected("max_types = N"));
            }
            parser.limit("max_types", 254)
        })?;
        Ok(DataType::dynamic())
    }

    fn limit(&mut self, name: &str, most: u64) -> Result<u64> {
        match self.literal(0)?.as_u64() {
            Some(number) if number <= most => Ok(number),
            _ => bail!(BAD_ARGUMENTS, "{name} must be a whole number from 0 to {most}"),
        }
    }

    /// Takes a word, unless it starts a path.
    fn eat_keyword(&mut self, keyword: &str) -> bool {
        let start = self.rest;
        let found = self.word().eq_ignore_ascii_case(keyword) && !self.rest.starts_with('.');
        if !found {
            self.rest = start;
        }
        found
    }

    /// Names, bare or quoted, with dots between them.
    fn path(&mut self) -> Result<String> {
        let mut keys = Vec::new();
        loop {
            keys.push(match self.peek() {
                Some(mark @ ('`' | '"')) => self.quoted(mark)?,
                Some(first) if first.is_alphanumeric() || first == '_' => self.word().to_string(),
                _ => return Err(self.expected("a path")),
            });
            if !self.eat('.') {
                return Ok(keys.join("."));
            }
        }
    }
}
