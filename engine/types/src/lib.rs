//! The vocabulary of every other crate: types, columns, values, errors, settings and the memory budget.
//!
//! A [`DataType`] says what values mean; a [`Column`] holds only their bits. The two travel separately, so a kernel
//! written for a physical layout serves every type that shares it. Nothing here knows of SQL, tables or the network.

mod block;
mod column;
pub mod cpu;
mod data_type;
mod error;
pub mod key;
pub mod key_index;
mod memory;
mod settings;
pub mod sort;
pub mod text;
pub mod time;
mod time_zone;
mod value;
mod version;
pub mod wire;

pub use block::{Block, Field, Schema};
pub use column::{
    ArrayColumn, Buffer, Column, ColumnBuilder, ConstColumn, DictColumn, Native, NullableColumn, StrBuilder, StrColumn,
    TupleColumn, copy_loosely, selected_rows,
};
pub use data_type::{AggregateSignature, DataType, EnumValues, IntervalUnit, TupleField, quote_name, quote_string};
pub use error::{Code, Error, Result, suggestion};
pub use memory::{MemoryBudget, Reservation};
pub use settings::*;
pub use time_zone::TimeZone;
pub use value::Value;
pub use version::{CLICKHOUSE_VERSION, ClickHouseVersion, TALLYHOUSE_VERSION};
