//! The schedules of refreshable materialized views, and the statements that steer them.

use tally_types::IntervalUnit;

use super::{SettingList, TableName};

/// A length of time such as `1 DAY 2 HOUR`. It is empty where its clause is left out.
pub type TimeSpan = Vec<(u32, IntervalUnit)>;

/// What follows REFRESH.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refresh {
    /// AFTER counts from the end of the last refresh, and EVERY follows the calendar.
    pub is_after: bool,
    pub period: TimeSpan,
    pub offset: TimeSpan,
    /// RANDOMIZE FOR.
    pub spread: TimeSpan,
    pub depends_on: Vec<TableName>,
    pub settings: SettingList,
    /// Whether a refresh adds its rows to the old ones.
    pub appends: bool,
}

/// The verb of `SYSTEM ... VIEW`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefreshAction {
    Request,
    Wait,
    Start,
    Stop,
    Cancel,
}
