//! What listings of parts need to know of their tables.

use tally_cluster::Catalog;
use tally_plan::{TableId, TableSchema};
use tally_types::text::{Style, print_value};
use tally_types::{DataType, Result, Value, bail};

use super::Table;

/// The table that keeps the rows of this one: itself, or the one that a Distributed table or a view forwards them to.
pub fn keeper_of(catalog: &Catalog, mut id: TableId) -> Result<TableId> {
    // A chain that is longer than the catalog goes in a circle.
    for _ in catalog.tables() {
        let Some((database, name, entry)) = catalog.table_by_id(id) else { return Ok(id) };
        let Some(next) = Table::open(database, name, entry)?.forwards_to() else { return Ok(id) };
        match catalog.table(next.database.as_deref().unwrap_or(database), &next.name) {
            Some(keeper) => id = keeper.id,
            None => bail!(UNKNOWN_TABLE, "Table {database}.{name} stands for {next}, which does not exist"),
        }
    }
    bail!(TOO_DEEP_RECURSION, "The table leads back to itself")
}

/// Empty if the values are not of this table's partition key, as those of a part that was copied in may not be.
pub fn partition_text(values: Vec<Value>, schema: &TableSchema) -> String {
    match (&values[..], &schema.partition_by[..]) {
        (_, key) if values.len() != key.len() => String::new(),
        ([], _) => "tuple()".into(),
        ([value], [member]) => print_value(value, &member.data_type, Style::Plain),
        (_, key) => {
            let data_type = DataType::tuple(key.iter().map(|member| member.data_type.clone()));
            print_value(&Value::Tuple(values), &data_type, Style::Plain)
        }
    }
}
