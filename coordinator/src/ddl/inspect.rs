//! SHOW CREATE, DESCRIBE, EXISTS and CHECK TABLE.

use tally_sql::ast::{ColumnDecl, TableName, TableSource};
use tally_types::{DataType, Field, Result, Value};

use crate::output::Output;
use crate::run::{Run, SYSTEM_DATABASE};
use crate::syntax::select_from;
use crate::table::{Table, declaration_of, type_of};

impl Run<'_> {
    /// The temporary or lasting table that a name means.
    pub fn definition(&self, name: &TableName) -> Result<Option<Table>> {
        self.temporary(name).map_or_else(|| self.find(name), |(table, _)| Ok(Some(table)))
    }

    pub fn show_create(&self, name: &TableName, output: &mut Output) -> Result<()> {
        let table = self.definition(name)?.ok_or_else(|| self.no_such_table(name))?;
        output.strings(&["statement"], &[vec![table.statement_for(&self.ctx.settings).into()]])
    }

    pub fn describe(&self, source: &TableSource, output: &mut Output) -> Result<()> {
        let table = if let TableSource::Table(name) = source { self.definition(name)? } else { None };
        let columns = match table {
            Some(table) => table.create.columns,
            None => self
                .plan(&select_from(source.clone(), vec![tally_sql::ast::Expr::star()], None))?
                .1
                .iter()
                .map(declaration_of)
                .collect(),
        };
        let row = |column: &ColumnDecl| {
            let [kind, expr, comment, codec] = column_details(column);
            vec![column.name.as_str().into(), type_of(column).to_string().into(), kind, expr, comment, codec, "".into()]
        };
        let names =
            ["name", "type", "default_type", "default_expression", "comment", "codec_expression", "ttl_expression"];
        output.strings(&names, &columns.iter().map(row).collect::<Vec<_>>())
    }

    pub fn exists(&self, name: &TableName, is_temporary: bool) -> bool {
        match self.database_of(name) {
            _ if is_temporary => self.is_temporary(name),
            SYSTEM_DATABASE => crate::system::find(&name.name).is_some(),
            database => self.catalog.table(database, &name.name).is_some_and(|entry| !entry.detached),
        }
    }

    /// One row for each copy of each part.
    pub fn check_table(&self, name: &TableName, output: &mut Output) -> Result<()> {
        let reports = self.cluster().check_table(&self.catalog, &self.shards()?, self.stored_table(name)?.entry.id)?;
        let rows = reports.into_iter().map(|line| {
            let (is_passed, message) = (line.report.problem.is_none(), line.report.problem.unwrap_or_default());
            vec![line.report.part.into(), is_passed.into(), message.into(), line.shard.into(), line.replica.into()]
        });
        let schema = vec![
            Field::new("part_path", DataType::String),
            Field::new("is_passed", DataType::UInt8),
            Field::new("message", DataType::String),
            Field::new("shard", DataType::UInt32),
            Field::new("replica", DataType::UInt32),
        ];
        output.rows(schema, &rows.collect::<Vec<_>>())
    }
}

/// The kind of a column's default, its expression, the comment and the codec.
pub(crate) fn column_details(column: &ColumnDecl) -> [Value; 4] {
    let (kind, expr) =
        column.default.as_ref().map(|(kind, expr)| (kind.to_string(), expr.to_string())).unwrap_or_default();
    let codec = column.codec.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    [kind, expr, column.comment.clone().unwrap_or_default(), codec].map(Value::from)
}
