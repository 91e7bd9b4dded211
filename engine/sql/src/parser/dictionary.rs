//! Statements on dictionaries.

use tally_types::{Result, bail};

use super::Parser;
use crate::ast::*;

const MARKS: [&str; 4] = ["HIERARCHICAL", "BIDIRECTIONAL", "INJECTIVE", "IS_OBJECT_ID"];

impl Parser<'_> {
    /// The statement that comes next, if it is about dictionaries.
    pub(super) fn dictionary_statement(&mut self) -> Result<Option<Statement>> {
        let creations =
            [("CREATE DICTIONARY", false), ("CREATE OR REPLACE DICTIONARY", true), ("REPLACE DICTIONARY", true)];
        if let Some(or_replace) = self.eat_one_of(&creations) {
            return Ok(Some(Statement::Create(Box::new(self.create_dictionary(or_replace)?))));
        }
        if self.eat_phrase_before_name("ATTACH DICTIONARY") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            return Ok(Some(Statement::Attach { table: self.table_on_cluster()?, if_not_exists }));
        }

        let statement = if self.eat("DROP DICTIONARY") {
            let if_exists = self.eat("IF EXISTS");
            let names = self.list(Self::table_on_cluster)?;
            self.eat_any(&["SYNC", "NO DELAY"]);
            DictionaryStatement::Drop { names, if_exists }
        } else if self.eat_phrase_before_name("DETACH DICTIONARY") {
            let if_exists = self.eat("IF EXISTS");
            let name = self.table_on_cluster()?;
            self.eat("PERMANENTLY");
            self.eat("SYNC");
            DictionaryStatement::Detach { name, if_exists }
        } else if self.eat_phrase_before_name("RENAME DICTIONARY") {
            DictionaryStatement::Rename(self.list(Self::renaming)?)
        } else if self.eat("EXCHANGE DICTIONARIES") {
            let (first, second) = self.table_pair("AND")?;
            DictionaryStatement::Exchange(first, second)
        } else if self.eat_phrase_before_name("SHOW CREATE DICTIONARY") || self.eat("SHOW DICTIONARY") {
            DictionaryStatement::ShowCreate(self.table_name()?)
        } else if self.eat_phrase_before_name("EXISTS DICTIONARY") {
            DictionaryStatement::Exists(self.table_name()?)
        } else if self.eat("SYSTEM RELOAD DICTIONARIES") {
            self.on_cluster()?;
            DictionaryStatement::Reload(None)
        } else if self.eat("SYSTEM RELOAD DICTIONARY") {
            self.on_cluster()?;
            let name = if self.is_name(0) { self.table_name()? } else { TableName::from_path(&self.string()?) };
            self.on_cluster()?;
            DictionaryStatement::Reload(Some(name))
        } else {
            return Ok(None);
        };
        Ok(Some(Statement::Dictionary(statement)))
    }

    /// Takes the phrase unless its last word is a table's name, as in `RENAME dictionary TO words`.
    fn eat_phrase_before_name(&mut self, phrase: &str) -> bool {
        let length = phrase.split(' ').count();
        self.sees(phrase)
            && self.is_name(length)
            && !["TO", "FORMAT", "ON"].iter().any(|word| self.is_at(length, word))
            && self.eat(phrase)
    }

    fn create_dictionary(&mut self, or_replace: bool) -> Result<Create> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.table_name()?;
        self.after("UUID", Self::string)?;
        self.on_cluster()?;
        let mut create = Create { kind: TableKind::Dictionary, name, if_not_exists, or_replace, ..Create::default() };

        self.expect("(")?;
        let mut declared = DictionaryDecl { attributes: self.list_until(")", Self::attribute)?, ..Default::default() };

        // The clauses come in any order.
        loop {
            if self.eat("PRIMARY KEY (") {
                declared.primary_key = self.list_until(")", Self::column_name)?;
            } else if self.eat("PRIMARY KEY") {
                declared.primary_key = self.list(Self::column_name)?;
            } else if self.eat("SOURCE (") {
                self.check_source()?;
                declared.source = Some(self.dictionary_clause()?);
            } else if self.eat("LAYOUT (") {
                declared.layout = Some(self.dictionary_clause()?);
            } else if self.eat("LIFETIME (") {
                declared.lifetime = Some(self.lifetime()?);
            } else if self.eat("RANGE (") {
                declared.range = Some(self.min_and_max(Self::column_name)?);
            } else if self.eat("SETTINGS (") {
                declared.settings = self.settings()?;
                self.expect(")")?;
            } else if self.eat("COMMENT") {
                create.comment = Some(self.string()?);
            } else {
                create.dictionary = Some(Box::new(declared));
                return Ok(create);
            }
        }
    }

    fn attribute(&mut self) -> Result<AttributeDecl> {
        let name = self.column_name()?;
        let data_type = self.data_type()?;
        let mut attribute = AttributeDecl { name, data_type, default: None, expression: None, marks: Vec::new() };
        loop {
            if self.eat("DEFAULT") {
                attribute.default = Some(self.bare_expr()?);
            } else if self.eat("EXPRESSION") {
                attribute.expression = Some(self.bare_expr()?);
            } else if let Some(mark) = MARKS.into_iter().find(|mark| self.eat(mark)) {
                attribute.marks.push(mark);
            } else {
                return Ok(attribute);
            }
        }
    }

    /// The other sources have grammars of their own, so they are refused before those are met.
    fn check_source(&mut self) -> Result<()> {
        if self.is_name(0) && !self.sees_any(&["CLICKHOUSE", "NULL"]) {
            bail!(
                NOT_IMPLEMENTED,
                "A dictionary reads no file and no other host, so the source {} is not supported: insert its rows into \
                 a table, and write SOURCE(CLICKHOUSE(TABLE 'name'))",
                self.name()?
            );
        }
        Ok(())
    }

    /// The body of SOURCE or LAYOUT, and its closing bracket.
    fn dictionary_clause(&mut self) -> Result<DictionaryClause> {
        let mut clause = DictionaryClause { name: self.name()?.to_uppercase(), parameters: Vec::new() };
        if self.eat("(") {
            while !self.eat(")") {
                clause.parameters.push((self.name()?.to_uppercase(), self.bare_expr()?));
            }
        }
        self.expect(")").map(|()| clause)
    }

    fn lifetime(&mut self) -> Result<(u64, u64)> {
        if self.sees_any(&["MIN", "MAX"]) {
            return self.min_and_max(Self::seconds);
        }
        let most = self.seconds()?;
        self.expect(")").map(|()| (0, most))
    }

    fn seconds(&mut self) -> Result<u64> {
        let seconds = String::from_utf8_lossy(self.spelling(0)).parse();
        let seconds = seconds.map_err(|_| self.expected("a number of seconds"))?;
        self.at += 1;
        Ok(seconds)
    }

    /// `MIN a MAX b)`, or the other way round.
    fn min_and_max<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<(T, T)> {
        let is_reversed = self.sees("MAX");
        self.expect(if is_reversed { "MAX" } else { "MIN" })?;
        let first = item(self)?;
        self.expect(if is_reversed { "MIN" } else { "MAX" })?;
        let second = item(self)?;

        self.expect(")")?;
        Ok(if is_reversed { (second, first) } else { (first, second) })
    }
}
