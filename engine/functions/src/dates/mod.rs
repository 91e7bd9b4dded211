//! The functions of dates and times. Their parts and their text are read off the wall clock of the value's zone.

pub(crate) mod arithmetic;
pub(crate) mod clock;
pub(crate) mod format;
pub(crate) mod parts;
pub(crate) mod rounding;
pub(crate) mod subsecond;
pub(crate) mod wall;
