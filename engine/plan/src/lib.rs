//! What a coordinator hands to an executor: typed expressions, query plans and table schemas.
//!
//! Everything here is plain serialisable data with names resolved and types known, so shards never see SQL. Schemas
//! and mutations are also stored in the Raft logs: add fields with `#[serde(default)]`, and rename none.

mod expr;
mod fill;
mod lookup;
mod placeholder;
mod plan;
mod projection;
mod properties;
mod skip_index;
mod table;
mod time_grain;
mod ttl;
mod window;
mod zone;

pub use expr::*;
pub use fill::*;
pub use lookup::{Contents, Lookup, dictionary};
pub use placeholder::Placeholder;
pub use plan::*;
pub use projection::*;
pub use properties::ScanRows;
pub use skip_index::*;
pub use table::*;
pub use ttl::*;
pub use window::*;
pub use zone::holds_time;
