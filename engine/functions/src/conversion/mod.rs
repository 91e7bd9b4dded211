//! The functions that change a value's type. The conversions themselves are in [`crate::cast`](mod@crate::cast).

pub(crate) mod accurate;
pub(crate) mod casts;
pub(crate) mod intervals;
pub(crate) mod parsing;
pub(crate) mod reinterpret;
pub(crate) mod scaled;
pub(crate) mod wide;
