//! From a syntax tree to a plan: names, types and constants first, then rewrites, then the split between the shards
//! and the coordinator.
//!
//! It learns of tables only through a [`Catalog`], does no I/O, and runs no query. Where it needs a query's result, a
//! [`Binding`] hands that query to its caller as a [`Stage`].

mod binder;
mod binding;
mod calls;
mod catalog;
mod correlation;
mod dictionaries;
mod exact;
mod explain;
mod forms;
mod from;
mod joins;
mod json_paths;
mod lambdas;
mod membership;
mod optimize;
mod placement;
mod results;
mod scope;
mod select;
mod split;
mod stages;
mod subqueries;
mod text_search;
mod window_functions;

pub use binding::{Binding, Outcome, Outline};
pub use catalog::{Alias, Catalog, Source, Stored, Table, TableColumn};
pub use dictionaries::{LOOKUP_FUNCTIONS, LookupFunction, LookupTable, is_lookup};
pub use exact::{Destination, for_column};
pub use explain::{ScanReport, Statistics, explain};
pub use forms::{FORMS, Form, gives_the_user};
pub use optimize::rollup_of;
pub use placement::Layout;
pub use select::limited;
pub use stages::{Stage, StageId};
use tally_plan::Plan;
use tally_types::Schema;
pub use text_search::follow_text_indexes_of;
pub use window_functions::{WINDOW_FUNCTIONS, WindowDeclaration};

/// A query's plan, before [`prepare`], and its result's columns.
pub struct Planned {
    pub plan: Plan,
    pub schema: Schema,
}

/// Makes a plan ready to run on a cluster.
pub fn prepare(mut plan: Plan, layout: Layout) -> Plan {
    text_search::follow_text_indexes(&mut plan);
    split::split(optimize::optimize(plan), layout)
}
