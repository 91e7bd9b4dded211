//! The functions of dates and times. Their parts and their text are read off the wall clock of the value's zone.

pub(crate) mod arithmetic;
pub(crate) mod clock;
pub(crate) mod counting;
pub(crate) mod format;
pub(crate) mod joda;
pub(crate) mod making;
pub(crate) mod names;
pub(crate) mod parts;
mod pattern;
pub(crate) mod reading;
pub(crate) mod rounding;
pub(crate) mod slots;
pub(crate) mod subsecond;
pub(crate) mod unix;
pub(crate) mod wall;
pub(crate) mod weeks;
