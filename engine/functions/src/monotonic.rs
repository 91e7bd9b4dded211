//! Calls that never fall as one argument rises, so that a range of it maps to a range of their results.
//!
//! A scan skips granules on the strength of what functions declare here: a wrong claim loses rows. The pruning tests of
//! `tally-storage` try every claim.

use std::ops::RangeInclusive;

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY};
use tally_types::{DataType, Settings, TimeZone};

use crate::call::{Arg, Call};
use crate::dates::wall::ticks_per_second;
use crate::registry::{declarations, find_canonical};

/// When a function is monotonic in one argument. All its other arguments must be constants.
#[derive(Clone, Copy)]
pub(crate) struct Monotonic {
    /// The position of the argument that varies.
    argument: usize,
    /// Judges a call, given its result type.
    holds: fn(&Call, &DataType) -> bool,
    /// Whether a string as the last argument names a zone.
    has_zone_argument: bool,
}

impl Monotonic {
    pub const fn always(argument: usize) -> Self {
        Monotonic::when(argument, |_, _| true)
    }

    pub const fn when(argument: usize, holds: fn(&Call, &DataType) -> bool) -> Self {
        Monotonic { argument, holds, has_zone_argument: true }
    }

    /// For a function whose last argument is a string that names something other than a zone.
    pub const fn without_zone_argument(mut self) -> Self {
        self.has_zone_argument = false;
        self
    }
}

/// The functions that are monotonic in some calls: the name of each, and the position of the argument that varies.
pub fn monotonic_functions() -> Vec<(&'static str, usize)> {
    declarations().filter_map(|declaration| Some((declaration.name, declaration.monotonic?.argument))).collect()
}

/// A call that never falls as its varying argument rises.
pub struct Rise {
    /// The position of that argument.
    pub argument: usize,
    /// It may fall all the same between these values of the argument, where a zone's date went back.
    pub except: Option<RangeInclusive<i64>>,
}

/// What is known of a call with one argument that is not a constant. `zone` applies to times whose type names none.
pub fn rise(name: &str, args: &[Arg], result: &DataType, zone: &TimeZone) -> Option<Rise> {
    let declaration = find_canonical(name)?;
    let Monotonic { argument, holds, has_zone_argument } = declaration.monotonic?;
    let is_as_declared = |(index, arg): (usize, &Arg)| arg.constant.is_none() == (index == argument);
    if args.len() <= argument || !args.iter().enumerate().all(is_as_declared) {
        return None;
    }

    let settings = &Settings { session_timezone: zone.clone(), ..Settings::default() };
    let plain = |arg: &Arg| Arg { data_type: arg.data_type.base().clone(), constant: arg.constant.clone() };
    let call = Call { declaration, args: args.iter().map(plain).collect(), declared: args, settings };
    if !holds(&call, result.base()) {
        return None;
    }

    let given = call.type_of(argument);
    let Some(ticks) = ticks_per_second(given) else { return Some(Rise { argument, except: None }) };
    let clock = if has_zone_argument { call.clock(argument).ok()? } else { Clock::new(given.zone_or(zone)) };
    let except = clock
        .date_reversals()
        .map(|span| (span.start() - DAY).saturating_mul(ticks)..=span.end().saturating_add(DAY).saturating_mul(ticks));
    Some(Rise { argument, except })
}
