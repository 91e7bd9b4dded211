//! The vocabulary of every other crate: types, columns, values, errors, settings and the memory budget.
//!
//! A [`DataType`] says what values mean; a [`Column`] holds only their bits. The two travel separately, so a kernel
//! written for a physical layout serves every type that shares it. Nothing here knows of SQL, tables or the network.
//!
//! Each type has one [`TypeKind`] and one [`Layout`], and the rest follows from those two. One integer of any width is
//! an [`Integer`]; a loop over rows is generic over [`Native`], or over [`Exact`] where it mixes widths or scales.

mod block;
mod column;
pub mod cpu;
mod data_type;
mod error;
mod integer;
pub mod json;
pub mod key;
pub mod key_index;
mod memory;
pub mod process;
mod settings;
pub mod sort;
pub mod text;
pub mod time;
mod time_zone;
mod value;
mod version;
pub mod wire;

pub use arrow_buffer::i256;
pub use block::{Block, Field, Schema};
pub use column::{
    ArrayColumn, Buffer, Column, ColumnBuilder, ConstColumn, DictColumn, Exact, Native, NullableColumn, StrBuilder,
    StrColumn, TupleColumn, copy_loosely, range_within, selected_rows,
};
pub use data_type::{
    AggregateSignature, DataType, EnumValues, IntervalUnit, JsonType, Layout, NumberLayout, TupleField, TypeFamily,
    TypeKind, quote_name, quote_string,
};
pub use error::{Code, Error, Result, suggestion};
pub use integer::Integer;
pub use memory::{MemoryBudget, Reservation};
pub use settings::*;
pub use time_zone::TimeZone;
pub use value::Value;
pub use version::{CLICKHOUSE_VERSION, ClickHouseVersion, TALLYHOUSE_VERSION};
