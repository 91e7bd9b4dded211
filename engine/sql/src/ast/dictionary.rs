//! The clauses of CREATE DICTIONARY, and the other statements on dictionaries.

use tally_types::DataType;

use super::{Expr, Renaming, SettingList, TableName};

/// What follows a dictionary's name. A clause that the statement leaves out is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DictionaryDecl {
    /// The keys and the ends of a range are among them.
    pub attributes: Vec<AttributeDecl>,
    pub primary_key: Vec<String>,
    pub source: Option<DictionaryClause>,
    pub layout: Option<DictionaryClause>,
    /// The least and the most seconds between loads.
    pub lifetime: Option<(u64, u64)>,
    /// The attributes of `RANGE(MIN a MAX b)`.
    pub range: Option<(String, String)>,
    pub settings: SettingList,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AttributeDecl {
    pub name: String,
    pub data_type: DataType,
    /// The value for a key that is missing.
    pub default: Option<Expr>,
    /// Computes it from the columns of the source table.
    pub expression: Option<Expr>,
    /// Words such as HIERARCHICAL, in upper case.
    pub marks: Vec<&'static str>,
}

/// `NAME(KEY value KEY value)`, the body of SOURCE or LAYOUT. The name and the keys are in upper case.
#[derive(Clone, Debug, PartialEq)]
pub struct DictionaryClause {
    pub name: String,
    pub parameters: Vec<(String, Expr)>,
}

impl DictionaryClause {
    /// The value given last for a key.
    pub fn parameter(&self, key: &str) -> Option<&Expr> {
        self.parameters.iter().rfind(|(known, _)| known == key).map(|(_, value)| value)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum DictionaryStatement {
    Drop {
        names: Vec<TableName>,
        if_exists: bool,
    },
    Detach {
        name: TableName,
        if_exists: bool,
    },
    Rename(Vec<Renaming>),
    Exchange(TableName, TableName),
    ShowCreate(TableName),
    Exists(TableName),
    /// SYSTEM RELOAD, of one dictionary or of all.
    Reload(Option<TableName>),
}
