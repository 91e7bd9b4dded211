//! Statements on databases and whole tables. Each is one batch of catalog changes, so it happens whole or not at all.

mod control;
mod create;
mod inspect;
mod lifecycle;
mod views;

pub(crate) use create::fields_by_position;
pub(crate) use inspect::column_details;
