//! Whole statements.

use tally_types::{Error, Result, bail};

use super::Parser;
use crate::ast::*;
use crate::lexer::Kind;

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Parsed> {
        let statement = if self.sees_any(&["SELECT", "WITH", "FROM", "("]) {
            Statement::Select(self.query()?)
        } else {
            self.command()?
        };
        let mut parsed = Parsed { statement, format: None, settings: Vec::new() };

        // What follows is the INSERT's data, which is not SQL.
        if matches!(&parsed.statement, Statement::Insert(Insert { source: InsertSource::Data { .. }, .. })) {
            return Ok(parsed);
        }
        if self.sees("INTO OUTFILE") {
            bail!(INTO_OUTFILE_NOT_ALLOWED, "INTO OUTFILE is not supported; redirect the client's output instead");
        }

        // SETTINGS may stand on either side of FORMAT.
        parsed.settings = self.optional_settings()?;
        parsed.format = self.after("FORMAT", Self::name)?;
        parsed.settings.extend(self.optional_settings()?);
        self.end().map(|()| parsed)
    }

    /// Any statement but a query.
    pub(super) fn command(&mut self) -> Result<Statement> {
        if *self.kind(0) != Kind::Word {
            return Err(self.expected("a statement"));
        }

        if let Some(statement) = self.dictionary_statement()? {
            return Ok(statement);
        }

        let verb = self.name()?.to_uppercase();
        Ok(match verb.as_str() {
            "INSERT" => Statement::Insert(self.insert()?),
            "CREATE" => self.create()?,
            "REPLACE" => self.create_table(true)?,
            "ALTER" => self.alter().map(|(table, commands)| Statement::Alter { table, commands })?,
            "DROP" if self.is_name(1) && self.eat("INDEX") => self.drop_index()?,
            "DROP" if self.is_name(1) && self.eat("FUNCTION") => self.drop_function()?,
            "DROP" => self.drop()?,
            "SHOW" => self.show()?,
            "SYSTEM" => self.system()?,
            "EXPLAIN" if self.eat("ALTER") => {
                self.alter().map(|(table, commands)| Statement::ExplainAlter { table, commands })?
            }
            "EXPLAIN" => {
                self.eat("PLAN");
                self.explain_options()?;
                Statement::Explain(self.query()?)
            }
            "DELETE" => {
                self.expect("FROM")?;
                Statement::Alter { table: self.table_on_cluster()?, commands: vec![self.delete(true)?] }
            }
            "UPDATE" => {
                let table = self.table_on_cluster()?;
                self.expect("SET")?;
                Statement::Alter { table, commands: vec![self.update()?] }
            }
            "DETACH" => {
                let (if_exists, table) = self.target("IF EXISTS")?;
                self.eat("PERMANENTLY");
                self.eat("SYNC");
                Statement::Detach { table, if_exists }
            }
            "ATTACH" => {
                self.target("IF NOT EXISTS").map(|(if_not_exists, table)| Statement::Attach { table, if_not_exists })?
            }
            "TRUNCATE" => {
                let (if_exists, table) = self.target("IF EXISTS")?;
                self.eat("SYNC");
                Statement::Truncate { table, if_exists }
            }
            "EXISTS" => self.exists()?,
            "RENAME" if self.sees("DATABASE") && !self.is_at(1, "TO") => {
                return Err(Error::unsupported("RENAME DATABASE"));
            }
            "RENAME" => {
                self.eat("TABLE");
                Statement::Rename(self.list(Self::renaming)?)
            }
            "EXCHANGE" => {
                self.expect("TABLES").and_then(|()| self.table_pair("AND")).map(|(a, b)| Statement::Exchange(a, b))?
            }
            "OPTIMIZE" => {
                let table = self.target("IF EXISTS")?.1;
                let partition = if self.sees("PARTITION") { self.partition()? } else { Partition::All };
                let is_final = self.eat("FINAL");
                let listed = |parser: &mut Self| parser.after("BY", |parser| parser.list(Self::bare_expr));
                let deduplicate = self.after("DEDUPLICATE", listed)?.map(Option::unwrap_or_default);
                if self.sees("CLEANUP") {
                    return Err(Error::unsupported("OPTIMIZE ... CLEANUP"));
                }
                Statement::Optimize { table, partition, is_final, deduplicate }
            }
            "DESCRIBE" | "DESC" => {
                self.eat("TABLE");
                Statement::Describe(if self.sees("SELECT") {
                    TableSource::Subquery(Box::new(self.query()?))
                } else {
                    self.table_source()?
                })
            }
            "KILL" => self.kill()?,
            "CHECK" => Statement::Check(self.target("IF EXISTS")?.1),
            "USE" => Statement::Use(self.name()?),
            "SET" if self.is_name(1) && self.eat("GLOBAL") => Statement::SetGlobal(self.settings()?),
            "SET" => Statement::Set(self.settings()?),
            "GRANT" | "REVOKE" | "BACKUP" | "RESTORE" => {
                return Err(Error::unsupported(format!("This {verb} statement")));
            }
            _ => {
                self.at -= 1;
                return Err(self.expected("a statement"));
            }
        })
    }

    /// `indexes = 1, actions = 1`: in ClickHouse these add details to a plan, and here it always has them all.
    fn explain_options(&mut self) -> Result<()> {
        const DETAILS: &[&str] = &[
            "indexes",
            "indices",
            "projections",
            "actions",
            "header",
            "description",
            "sorting",
            "distributed",
            "optimize",
            "keep_logical_steps",
            "compact",
            "pretty",
        ];
        if !self.is_at(1, "=") {
            return Ok(());
        }

        for (name, value) in self.settings()? {
            if name == "json" && value != "0" {
                return Err(Error::unsupported("EXPLAIN as JSON"));
            }
            if name != "json" && !DETAILS.contains(&name.as_str()) {
                bail!(UNKNOWN_SETTING, "EXPLAIN has no option {name}; it takes {}", DETAILS.join(", "));
            }
        }
        Ok(())
    }

    fn kill(&mut self) -> Result<Statement> {
        let is_query = self.eat_one_of(&[("QUERY", true), ("MUTATION", false)]);
        let is_query = is_query.ok_or_else(|| self.expected("QUERY or MUTATION"))?;
        self.on_cluster()?;

        self.expect("WHERE")?;
        let filter = self.bare_expr()?;
        let wait = self.eat_one_of(&[("SYNC", true), ("ASYNC", false)]) == Some(true);
        let target = if is_query { KillTarget::Query { wait } } else { KillTarget::Mutation };
        Ok(Statement::Kill { target, filter, is_test: self.eat("TEST") })
    }

    /// Every table lives on the whole cluster, so the clause only has to name the right one.
    pub(super) fn on_cluster(&mut self) -> Result<()> {
        match self.after("ON CLUSTER", Self::name_or_string)?.as_deref() {
            None | Some("default" | "{cluster}") => Ok(()),
            Some(other) => bail!(CLUSTER_DOESNT_EXIST, "There is no cluster '{other}'; the cluster is named 'default'"),
        }
    }

    pub(super) fn table_on_cluster(&mut self) -> Result<TableName> {
        let table = self.table_name()?;
        self.on_cluster().map(|()| table)
    }

    /// `[TEMPORARY] [TABLE] [guard] name`: whether the guard was there, and the name.
    pub(super) fn target(&mut self, guard: &str) -> Result<(bool, TableName)> {
        self.eat("TEMPORARY");
        if self.is_name(1) {
            self.eat_any(&["TABLE", "VIEW", "MATERIALIZED VIEW"]);
        }
        Ok((self.eat(guard), self.table_on_cluster()?))
    }

    pub(super) fn renaming(&mut self) -> Result<Renaming> {
        let if_exists = self.eat("IF EXISTS");
        let (from, to) = self.table_pair("TO")?;
        Ok(Renaming { from, to, if_exists })
    }

    pub(super) fn table_pair(&mut self, between: &str) -> Result<(TableName, TableName)> {
        let first = self.table_name()?;
        self.expect(between)?;
        Ok((first, self.table_on_cluster()?))
    }

    fn drop(&mut self) -> Result<Statement> {
        let statement = if self.eat("DATABASE") {
            let if_exists = self.eat("IF EXISTS");
            let name = self.name()?;
            self.on_cluster().map(|()| Statement::DropDatabase { name, if_exists })?
        } else {
            let temporary = self.sees("TEMPORARY");
            let only_views = self.sees("VIEW") || self.sees("MATERIALIZED VIEW");
            let (if_exists, first) = self.target("IF EXISTS")?;
            let others = self.after(",", |parser| parser.list(Self::table_on_cluster))?.unwrap_or_default();
            Statement::Drop { tables: [vec![first], others].concat(), if_exists, temporary, only_views }
        };

        self.eat_any(&["SYNC", "NO DELAY"]);
        Ok(statement)
    }

    fn insert(&mut self) -> Result<Insert> {
        self.expect("INTO")?;
        // TABLE is optional, and may also be the table's name.
        if !["VALUES", "FORMAT", "SELECT", "("].iter().any(|word| self.is_at(1, word)) {
            self.eat("TABLE");
        }

        // So may FUNCTION.
        let is_function = self.is_at(2, "(")
            && !["VALUES", "SELECT", "("].iter().any(|word| self.is_at(1, word))
            && self.eat("FUNCTION");
        let table = self.table_name()?;
        let has_args = is_function && self.eat("(");
        let function_args = if has_args { Some(self.list_until(")", Self::expr)?) } else { None };

        let listed = !self.eat("( * )") && !self.sees_subquery() && self.eat("(");
        let columns = if listed { self.list_until(")", Self::column_name)? } else { Vec::new() };
        let settings = self.optional_settings()?;
        if self.sees_infile() {
            bail!(NOT_IMPLEMENTED, "FROM INFILE works only in the shell; send the file's data after the statement");
        }

        let source = if self.eat("VALUES") {
            InsertSource::Data { format: "Values".into(), offset: self.offset() }
        } else if let Some(format) = self.after("FORMAT", Self::name)? {
            // The data starts on the next line, or after the spaces if it shares this one.
            let rest = &self.text[self.offset()..];
            let spaces = rest.iter().take_while(|&&byte| matches!(byte, b' ' | b'\t' | b'\r')).count();
            let line_end = usize::from(rest.get(spaces) == Some(&b'\n'));
            InsertSource::Data { format, offset: self.offset() + spaces + line_end }
        } else {
            InsertSource::Select(self.query()?)
        };
        Ok(Insert { table, function_args, columns, settings, source })
    }

    fn system(&mut self) -> Result<Statement> {
        if let Some(statement) = self.steer_refreshes()? {
            return Ok(statement);
        }
        if self.eat("UNFREEZE WITH NAME") {
            return self.string().map(Statement::Unfreeze);
        }

        let only_ttl = self.is_at(1, "TTL");
        let enabled = self.eat_one_of(&[
            ("START MERGES", true),
            ("STOP MERGES", false),
            ("START TTL MERGES", true),
            ("STOP TTL MERGES", false),
        ]);
        if enabled.is_none()
            && !self.eat_any(&["SYNC REPLICA", "FLUSH DISTRIBUTED", "FLUSH LOGS", "FLUSH ASYNC INSERT QUEUE"])
        {
            return Err(Error::unsupported("This SYSTEM statement"));
        }

        self.on_cluster()?;
        let table = if self.is_name(0) { Some(self.table_name()?) } else { None };
        Ok(enabled.map_or(Statement::Sync, |enabled| Statement::Merges { table, enabled, only_ttl }))
    }
}
