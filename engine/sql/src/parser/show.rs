//! SHOW and EXISTS. Most forms of SHOW are queries of a system table, and are parsed into those.

use tally_types::{Error, Result, quote_string};

use super::Parser;
use crate::ast::*;

/// The forms of SHOW that take no clauses, with their queries.
const FIXED_FORMS: &[(&str, &str)] = &[
    ("PROCESSLIST", "SELECT * FROM system.processes ORDER BY elapsed DESC"),
    ("ENGINES", "SELECT * FROM system.table_engines ORDER BY name"),
];

/// The rows that a SHOW lists, before its own conditions narrow them.
struct Listing {
    /// A SELECT with a WHERE clause, to which conditions can be added.
    query: String,
    /// The column that LIKE matches.
    matched: &'static str,
    order: &'static str,
}

impl Listing {
    /// Rows of a system table that have a `name`.
    fn by_name(columns: &str, table: &str, condition: &str) -> Listing {
        let query = format!("SELECT {columns} FROM system.{table} WHERE {condition}");
        Listing { query, matched: "name", order: "name" }
    }
}

impl Parser<'_> {
    pub(super) fn show(&mut self) -> Result<Statement> {
        if self.sees("CREATE DATABASE") && self.is_name(2) && !self.is_at(2, "FORMAT") {
            self.expect("CREATE DATABASE")?;
            return self.name().map(Statement::ShowCreateDatabase);
        }
        if self.eat("CREATE") || self.sees_any(&["TABLE", "VIEW"]) {
            return Ok(Statement::ShowCreate(self.target("IF EXISTS")?.1));
        }
        if self.eat("DATABASE") {
            return self.name().map(Statement::ShowCreateDatabase);
        }
        if self.eat("BACKUP") {
            return self.string().map(Statement::ShowBackup);
        }

        let query = match self.eat_one_of(FIXED_FORMS) {
            Some(query) => query.to_string(),
            None => {
                let listing = self.listing()?;
                self.narrowed(listing)?
            }
        };
        crate::parse_query(query.as_bytes()).map(Statement::Select)
    }

    pub(super) fn exists(&mut self) -> Result<Statement> {
        if self.is_name(1) && self.eat("DATABASE") {
            return self.name().map(Statement::ExistsDatabase);
        }

        let temporary = self.sees("TEMPORARY");
        let only_views = self.is_name(1) && self.sees_any(&["VIEW", "MATERIALIZED VIEW"]);
        Ok(Statement::Exists { table: self.target("IF EXISTS")?.1, temporary, only_views })
    }

    fn listing(&mut self) -> Result<Listing> {
        // MySQL's EXTENDED adds hidden columns and indexes, and there are none.
        self.eat("EXTENDED");
        let is_full = self.eat("FULL");
        let table_columns = if is_full { "name, engine" } else { "name" };

        if self.eat("DATABASES") {
            Ok(Listing::by_name("name", "databases", "1"))
        } else if self.eat("TEMPORARY TABLES") {
            Ok(Listing::by_name(table_columns, "tables", "is_temporary"))
        } else if self.eat("TABLES") {
            let database = self.database_after_from()?;
            Ok(Listing::by_name(table_columns, "tables", &format!("database = {}", database_text(database))))
        } else if self.eat("DICTIONARIES") {
            let database = self.database_after_from()?;
            Ok(Listing::by_name("name", "dictionaries", &format!("database = {}", database_text(database))))
        } else if self.eat_any(&["COLUMNS", "FIELDS"]) {
            Ok(columns_listing(self.table_after_from()?, is_full))
        } else if self.eat_any(&["INDEX", "INDEXES", "INDICES", "KEYS"]) {
            Ok(indexes_listing(self.table_after_from()?))
        } else if self.eat("FUNCTIONS") {
            Ok(Listing::by_name("*", "functions", "1"))
        } else if self.eat("SETTINGS") {
            Ok(Listing::by_name("name, type, value", "settings", "1"))
        } else if self.eat("CHANGED SETTINGS") {
            Ok(Listing::by_name("name, type, value", "settings", "changed"))
        } else if self.eat("SETTING") {
            Ok(Listing::by_name("value", "settings", &format!("name = {}", quote_string(&self.name_or_string()?))))
        } else if self.eat("CLUSTERS") {
            let query = "SELECT DISTINCT cluster FROM system.clusters WHERE 1".into();
            Ok(Listing { query, matched: "cluster", order: "cluster" })
        } else if self.eat("CLUSTER") {
            Ok(cluster_listing(&self.name_or_string()?))
        } else if self.eat("MERGES") {
            Ok(merges_listing())
        } else if self.sees_any(&["GRANTS", "USERS", "ROLES", "ACCESS", "PRIVILEGES", "QUOTAS", "PROFILES"]) {
            Err(Error::unsupported(format!("SHOW {}", self.name()?.to_uppercase())))
        } else {
            Err(self.expected("TABLES, DATABASES, COLUMNS, CREATE or another thing to show"))
        }
    }

    /// The listing's query, under the statement's LIKE, WHERE and LIMIT.
    fn narrowed(&mut self, Listing { mut query, matched, order }: Listing) -> Result<String> {
        if let Some(operator) = ["LIKE", "ILIKE", "NOT LIKE", "NOT ILIKE"].into_iter().find(|words| self.eat(words)) {
            query += &format!(" AND {matched} {operator} {}", quote_string(&self.string()?));
        }
        if let Some(condition) = self.after("WHERE", Self::bare_expr)? {
            query += &format!(" AND {condition}");
        }

        query += &format!(" ORDER BY {order}");
        if let Some(rows) = self.after("LIMIT", Self::bare_expr)? {
            query += &format!(" LIMIT {rows}");
        }
        Ok(query)
    }

    fn database_after_from(&mut self) -> Result<Option<String>> {
        if self.eat_any(&["FROM", "IN"]) { self.name().map(Some) } else { Ok(None) }
    }

    /// `FROM db.table`, or `FROM table FROM db`.
    fn table_after_from(&mut self) -> Result<TableName> {
        if !self.eat_any(&["FROM", "IN"]) {
            return Err(self.expected("FROM"));
        }

        let mut table = self.table_name()?;
        if table.database.is_none() {
            table.database = self.database_after_from()?;
        }
        Ok(table)
    }
}

/// SQL for a database's name.
fn database_text(database: Option<String>) -> String {
    database.map_or("currentDatabase()".into(), |name| quote_string(&name))
}

fn columns_listing(table: TableName, is_full: bool) -> Listing {
    let database = database_text(table.database);
    let name = quote_string(&table.name);
    let more = if is_full { ", NULL AS collation, comment, '' AS privileges" } else { "" };
    let query = format!(
        "SELECT name AS field, type, \
            if(type LIKE 'Nullable(%' OR type LIKE 'LowCardinality(Nullable(%', 'YES', 'NO') AS `null`, \
            multiIf(is_in_primary_key, 'PRI SOR', is_in_sorting_key, 'SOR', '') AS key, \
            nullIf(default_expression, '') AS default, '' AS extra{more} \
        FROM system.columns WHERE database = {database} AND table = {name}"
    );
    Listing { query, matched: "field", order: "field" }
}

fn indexes_listing(table: TableName) -> Listing {
    let database = database_text(table.database);
    let name = quote_string(&table.name);
    let query = format!(
        "SELECT table_name AS table, toUInt8(s.non_unique) AS non_unique, ifNull(index_name, '') AS key_name, \
            toUInt64(s.seq_in_index) AS seq_in_index, coalesce(column_name, s.expression, '') AS pk_col, collation, \
            0 AS cardinality, NULL AS sub_part, NULL AS packed, NULL AS `null`, index_type, comment, index_comment, \
            is_visible AS visible, '' AS expression \
        FROM INFORMATION_SCHEMA.statistics AS s WHERE table_schema = {database} AND table_name = {name}"
    );
    Listing { query, matched: "key_name", order: "index_type, key_name, seq_in_index" }
}

fn cluster_listing(name: &str) -> Listing {
    let query = format!(
        "SELECT cluster, shard_num, replica_num, host_name, host_address, port FROM system.clusters WHERE cluster = {}",
        quote_string(name)
    );
    Listing { query, matched: "host_name", order: "shard_num, replica_num" }
}

fn merges_listing() -> Listing {
    let query = "SELECT table, database, round(m.elapsed / m.progress - m.elapsed, 2) AS estimate_complete, \
            round(m.elapsed, 2) AS elapsed, round(m.progress * 100, 2) AS progress, is_mutation, \
            formatReadableSize(total_size_bytes_compressed) AS size_compressed, \
            formatReadableSize(m.memory_usage) AS memory_usage \
        FROM system.merges AS m WHERE 1";
    Listing { query: query.into(), matched: "table", order: "elapsed DESC" }
}
