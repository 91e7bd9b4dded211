//! Refreshable materialized views, which run their whole query on a schedule.
//!
//! All that is known of a view's refreshes lies in the catalog (`refresh_state`), so any coordinator can carry on:
//!
//! 1. A coordinator that finds a view due *claims* it, for as long as it keeps renewing its lease (`claims`).
//! 2. It writes the query's result to a *draft*, a table that no reader knows (`run`).
//! 3. In one batch of the catalog, and only if the claim is still its own, it swaps the draft for the view's table.
//!    With APPEND it records the draft as *staged* instead, and inserts its rows with the draft's name as the token.
//!    Whoever takes over inserts the same rows with the same token, so they count once.
//!
//! Clocks decide only when this happens. A coordinator that has lost its claim can finish nothing.

pub(crate) mod claims;
pub(crate) mod run;
pub(crate) mod steer;
