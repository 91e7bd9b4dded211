//! What listings of parts need to know of their tables.

use tally_cluster::Catalog;
use tally_plan::{TableId, TableSchema};
use tally_types::text::{Printer, Style};
use tally_types::{Column, DataType, Result, TimeZone, Value, bail};

use super::Table;

/// The table that keeps the rows of this one: itself, or the one that a Distributed table or a view forwards them to.
pub fn keeper_of(catalog: &Catalog, mut id: TableId) -> Result<TableId> {
    // A chain that is longer than the catalog goes in a circle.
    for _ in catalog.tables() {
        let Some((database, name, entry)) = catalog.table_by_id(id) else { return Ok(id) };
        let Some(next) = Table::open(database, name, entry)?.forwards_to() else { return Ok(id) };
        match catalog.table(next.database.as_deref().unwrap_or(database), &next.name) {
            Some(behind) => id = behind.id,
            None => bail!(UNKNOWN_TABLE, "Table {database}.{name} stands for {next}, which does not exist"),
        }
    }
    bail!(TOO_DEEP_RECURSION, "The table leads back to itself")
}

/// A partition's value as a session in `zone` would name it.
///
/// Empty if the values are not of this table's partition key, as those of a part that was copied in may not be.
pub fn partition_text(mut values: Vec<Value>, schema: &TableSchema, zone: &TimeZone) -> String {
    let (value, data_type) = match &schema.partition_by[..] {
        key if values.len() != key.len() => return String::new(),
        [] => return "tuple()".into(),
        [member] => (values.remove(0), member.data_type.clone()),
        key => (Value::Tuple(values), DataType::tuple(key.iter().map(|member| member.data_type.clone()))),
    };

    let mut text = Vec::new();
    Printer::new(&data_type, zone).print(&Column::from_values(&data_type, [&value]), 0, Style::Plain, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}
