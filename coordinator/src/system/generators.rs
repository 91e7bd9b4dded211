//! System tables that only give a query rows to start from.

use super::Contents::{Listed, Numbers};
use super::{SystemTable, row};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable { name: "one", about: "One row.", columns: "dummy UInt8", contents: Listed(|_| Ok(vec![row![0u8]])) },
    SystemTable {
        name: "numbers",
        about: "0, 1, 2 and so on, without end.",
        columns: "number UInt64",
        contents: Numbers,
    },
    SystemTable { name: "numbers_mt", about: "The same as `numbers`.", columns: "number UInt64", contents: Numbers },
];
