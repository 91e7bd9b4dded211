//! CREATE.

use tally_types::{DataType, Result};

use super::Parser;
use crate::ast::*;
use crate::lexer::Kind;

impl Parser<'_> {
    pub(super) fn create(&mut self) -> Result<Statement> {
        if self.eat("DATABASE") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            let name = self.name()?;
            self.on_cluster()?;
            self.after("ENGINE", Self::engine_name)?;
            let comment = self.after("COMMENT", Self::string)?;
            return Ok(Statement::CreateDatabase { name, if_not_exists, comment });
        }

        if self.sees_any(&["INDEX", "UNIQUE INDEX"]) {
            return self.create_index();
        }

        let or_replace = self.eat("OR REPLACE");
        if self.eat("FUNCTION") {
            return self.create_function(or_replace);
        }
        self.create_table(or_replace)
    }

    pub(super) fn create_table(&mut self, or_replace: bool) -> Result<Statement> {
        let kind = self.eat_one_of(&[
            ("TABLE", TableKind::Table),
            ("TEMPORARY TABLE", TableKind::Temporary),
            ("VIEW", TableKind::View),
            ("MATERIALIZED VIEW", TableKind::MaterializedView),
        ]);
        let kind = kind.ok_or_else(|| self.expected("TABLE, VIEW, MATERIALIZED VIEW or DATABASE"))?;

        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.table_name()?;
        // ClickHouse's dumps name each table's UUID, which means nothing here.
        self.after("UUID", Self::string)?;
        self.on_cluster()?;

        let mut create = Create { kind, name, if_not_exists, or_replace, ..Create::default() };
        create.refresh = self.after("REFRESH", Self::refresh)?.map(Box::new);
        create.to = self.after("TO", Self::table_name)?;
        let mut key = Vec::new();
        if self.eat("(") {
            create.columns = self.list_until(")", |parser| parser.table_element(&mut create, &mut key))?.concat();
        }
        self.create_tail(&mut create)?;

        // A primary key among the columns belongs to the engine.
        if !key.is_empty() {
            let engine = create.engine.get_or_insert_with(|| Engine { name: "MergeTree".into(), ..Engine::default() });
            engine.primary_key = Some(Expr::call("tuple", key));
        }
        Ok(Statement::Create(Box::new(create)))
    }

    /// The clauses after the columns, in any order.
    fn create_tail(&mut self, create: &mut Create) -> Result<()> {
        loop {
            if create.engine.is_none() && self.sees_any(&["ENGINE", "ORDER BY", "PARTITION BY", "PRIMARY KEY"]) {
                create.engine = Some(self.engine()?);
            } else if self.eat("EMPTY") {
                create.empty = true;
            } else if self.eat("POPULATE") {
                create.populate = true;
            } else if self.eat("COMMENT") {
                create.comment = Some(self.string()?);
            } else if self.eat("CLONE AS") {
                create.like = Some(TableSource::Table(self.table_name()?));
                create.is_clone = true;
            } else if self.sees_any(&["DEFINER", "SQL SECURITY"]) {
                self.view_security()?;
            } else if !self.eat("AS") {
                return Ok(());
            } else if self.sees_any(&["SELECT", "WITH", "("]) {
                create.query = Some(self.query()?);
            } else {
                create.like = Some(self.table_source()?);
            }
        }
    }

    /// Whose rights a view reads with makes no difference, since every user may read every table.
    fn view_security(&mut self) -> Result<()> {
        if self.eat("DEFINER") {
            self.eat("=");
            self.name_or_string()?;
        }
        if self.eat("SQL SECURITY") && !self.eat_any(&["DEFINER", "INVOKER", "NONE"]) {
            return Err(self.expected("DEFINER, INVOKER or NONE"));
        }
        Ok(())
    }

    /// One item between a table's brackets: gives the columns that it declares, and adds to the primary `key`.
    fn table_element(&mut self, create: &mut Create, key: &mut Vec<Expr>) -> Result<Vec<ColumnDecl>> {
        if self.eat("PRIMARY KEY") {
            key.extend_from_slice(self.bare_expr()?.members());
            return Ok(Vec::new());
        }

        if let Some(constraint) = self.inline_constraint()? {
            create.constraints.push(constraint);
            return Ok(Vec::new());
        }

        if let Some(index) = self.inline_index()? {
            create.indexes.push(index);
            return Ok(Vec::new());
        }
        if let Some(projection) = self.inline_projection()? {
            create.projections.push(projection);
            return Ok(Vec::new());
        }

        let columns = self.columns()?;
        if self.eat("PRIMARY KEY") {
            key.extend(columns.iter().map(|column| Expr::name(&column.name)));
        }
        Ok(columns)
    }

    /// One declaration, which makes several columns if it is Nested.
    pub(super) fn columns(&mut self) -> Result<Vec<ColumnDecl>> {
        let mut column = ColumnDecl { name: self.column_name()?, ..ColumnDecl::default() };
        let nested = self.sees("Nested (");
        let clauses = ["DEFAULT", "MATERIALIZED", "ALIAS", "COMMENT", "CODEC", "FIRST", "AFTER", "REMOVE", "SETTINGS"];
        if self.is_name(0) && !self.sees_any(&clauses) && !self.sees_any(&["TTL", "EPHEMERAL"]) {
            column.data_type = Some(self.data_type()?);
        }

        // The clauses come in any order.
        let kinds = [
            ("DEFAULT", DefaultKind::Default),
            ("MATERIALIZED", DefaultKind::Materialized),
            ("ALIAS", DefaultKind::Alias),
        ];
        loop {
            if let Some(kind) = self.eat_one_of(&kinds) {
                column.default = Some((kind, self.bare_expr()?));
            } else if self.eat("EPHEMERAL") {
                column.default = Some((DefaultKind::Ephemeral, self.ephemeral_default(&column)?));
            } else if self.eat("NULL") {
                column.data_type = column.data_type.as_ref().map(DataType::nullable);
            } else if self.eat("COMMENT") {
                column.comment = Some(self.string()?);
            } else if self.eat("CODEC (") {
                column.codec = self.list_until(")", Self::expr)?;
            } else if self.eat("SETTINGS (") {
                column.settings = self.settings()?;
                self.expect(")")?;
            } else if self.eat("TTL") {
                column.ttl = Some(Box::new(self.column_ttl()?));
            } else if self.eat("NOT NULL") {
                column.is_not_null = true;
            } else {
                break;
            }
        }

        // Each member of a Nested column becomes an array named `column.member`.
        let Some(DataType::Tuple(members)) = column.data_type.as_ref().and_then(DataType::element).filter(|_| nested)
        else {
            return Ok(vec![column]);
        };
        let member = |member: tally_types::TupleField| ColumnDecl {
            name: format!("{}.{}", column.name, member.name.unwrap_or_default()),
            data_type: Some(DataType::array(member.data_type)),
            nested_in: Some(column.name.clone()),
            ..column.clone()
        };
        Ok(members.into_iter().map(member).collect())
    }

    /// What follows EPHEMERAL. If no expression does, the value is the default of the column's type.
    fn ephemeral_default(&mut self, column: &ColumnDecl) -> Result<Expr> {
        let has_none = self.sees_any(&[",", ")", ";", "COMMENT", "CODEC (", "FIRST", "AFTER", "SETTINGS", "NOT NULL"])
            || *self.kind(0) == Kind::End;
        match &column.data_type {
            Some(data_type) if has_none => {
                Ok(Expr::call("defaultValueOfTypeName", vec![Expr::string(data_type.to_string())]))
            }
            _ => self.bare_expr(),
        }
    }

    fn engine_name(&mut self) -> Result<(String, Vec<Expr>)> {
        self.eat("=");
        let name = self.name()?;
        Ok((name, self.after("(", |parser| parser.list_until(")", Self::expr))?.unwrap_or_default()))
    }

    fn engine(&mut self) -> Result<Engine> {
        let (name, args) = self.after("ENGINE", Self::engine_name)?.unwrap_or(("MergeTree".into(), Vec::new()));
        let mut engine = Engine { name, args, ..Engine::default() };
        loop {
            if self.eat("ORDER BY") {
                engine.order_by = Some(self.sorting_key()?);
                continue;
            }
            if self.eat("TTL") {
                engine.ttl = self.table_ttl()?;
                continue;
            }
            let clause = match () {
                _ if self.eat("PARTITION BY") => &mut engine.partition_by,
                _ if self.eat("PRIMARY KEY") => &mut engine.primary_key,
                _ if self.eat("SAMPLE BY") => &mut engine.sample_by,
                _ if self.eat("SHARD BY") => &mut engine.shard_by,
                _ => break,
            };
            *clause = Some(self.bare_expr()?);
        }

        engine.settings = self.optional_settings()?;
        Ok(engine)
    }

    /// Directions are read and dropped: they change only how rows lie on disk.
    pub(super) fn sorting_key(&mut self) -> Result<Expr> {
        let member = |parser: &mut Self| {
            let key = parser.bare_expr()?;
            parser.eat_any(&["ASC", "DESC"]);
            Ok(key)
        };

        // `(a DESC, b)` is no expression, so it is read again as a list.
        let start = self.at;
        member(self).or_else(|error| {
            self.at = start;
            if self.eat("(") {
                self.list_until(")", member).map(|members| Expr::call("tuple", members))
            } else {
                Err(error)
            }
        })
    }
}
