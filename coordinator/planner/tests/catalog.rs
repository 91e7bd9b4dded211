//! Two tables that exist only as definitions.

use std::sync::Arc;

use tally_plan::{ColumnDef, Expr, MergeRule, Placement, TableId, TableSchema};
use tally_planner::{Catalog, Source, Stored, Table, TableColumn};
use tally_sql::ast;
use tally_types::{DataType, Result, bail};

const ORDERS: TableId = 1;
const SHOPS: TableId = 2;

pub struct FakeCatalog;

pub fn row_count(table: TableId) -> u64 {
    if table == ORDERS { 1_000_000 } else { 100 }
}

impl Catalog for FakeCatalog {
    fn dictionary(&self, name: &tally_sql::ast::TableName) -> Result<tally_planner::LookupTable> {
        panic!("no plan looks anything up in {name}")
    }

    fn join_table(&self, name: &tally_sql::ast::TableName) -> Result<tally_planner::LookupTable> {
        self.dictionary(name)
    }

    fn current_database(&self) -> String {
        "default".into()
    }

    fn current_user(&self) -> String {
        "default".into()
    }

    fn table(&self, name: &ast::TableName) -> Result<Table> {
        match name.name.as_str() {
            "orders" => {
                let columns = [("id", "UInt64"), ("shop", "String"), ("day", "Date"), ("amount", "Decimal(18, 2)")];
                Ok(table(ORDERS, &columns, MergeRule::KeepAll))
            }
            "shops" => {
                let replacing = MergeRule::Replacing { version: None, is_deleted: None };
                Ok(table(SHOPS, &[("shop", "String"), ("city", "String"), ("tags", "Array(String)")], replacing))
            }
            _ => bail!(UNKNOWN_TABLE, "There is no table {name}"),
        }
    }

    fn table_function(&self, name: &str, _: &[ast::Expr]) -> Result<Table> {
        bail!(UNKNOWN_FUNCTION, "There is no table function {name}")
    }

    fn parameter(&self, _: &str) -> Option<String> {
        None
    }
}

/// A table that is sorted and placed by its first column.
fn table(id: TableId, declared: &[(&str, &str)], merge_rule: MergeRule) -> Table {
    let mut stored = Vec::new();
    let mut columns = Vec::new();
    for (id, (name, type_name)) in declared.iter().enumerate() {
        let data_type = DataType::parse(type_name).unwrap();
        stored.push(ColumnDef { id, name: name.to_string(), data_type: data_type.clone(), default: None });
        columns.push(TableColumn { name: name.to_string(), data_type, id, hidden: false, alias: None });
    }

    let key = vec![Expr::column(0, stored[0].data_type.clone())];
    let schema = TableSchema {
        id,
        version: 1,
        columns: stored,
        partition_by: Vec::new(),
        order_by: key.clone(),
        primary_key_len: 1,
        merge_rule,
        index_granularity: 8192,
        placement: Placement::Hash(key),
        skip_indexes: Vec::new(),
        ttl: None,
        projections: Vec::new(),
    };
    Table { columns, source: Source::Stored(Stored { schema: Arc::new(schema), sample_by: None, distributed: false }) }
}
