//! Statements on databases and whole tables. Each is one batch of catalog changes, so it happens whole or not at all.

pub(crate) mod column_settings;
pub(crate) mod control;
pub(crate) mod create;
mod deduplicate;
pub(crate) mod dictionaries;
pub(crate) mod inspect;
pub(crate) mod lifecycle;
mod views;
