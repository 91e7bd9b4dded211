//! Random numbers, and functions that are about the query or the server and not the data.

use std::time::Duration;

use tally_types::{CLICKHOUSE_VERSION, DataType, TALLYHOUSE_VERSION, bail};

use crate::call::{Bound, Call, bound, constant, flat};
use crate::cast::relayout;
use crate::declaration::{Constants, Declaration, MANY, Nulls, PassedOn, Volatility, declare};
use crate::operands::{numbers, truth};
use crate::predicate::Predicate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("materialize", materialize)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .constants(Constants::NeverFolded)
        .passes_on(PassedOn::All)
        .about("The value, no longer known to be a constant.")
        .example("materialize(1)", "1"),
    declare("identity", materialize)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerCall)
        .about("The value, no longer known to be a constant.")
        .example("identity(1)", "1"),
    declare("ignore", |_| constant(DataType::UInt8, 0))
        .takes("([x, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .constants(Constants::NeverFolded)
        .about("Zero, after computing its arguments.")
        .example("ignore(1, 'a')", "0"),
    declare("indexHint", |_| constant(DataType::UInt8, 1))
        .takes("([condition, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .constants(Constants::NeverFolded)
        .predicate(Predicate::Hint)
        .about(
            "One. As a condition of a filter, it lets a scan skip the granules in which the keys or the skip indexes \
             rule out its arguments, and keeps every row of the others. Under FINAL it skips nothing.",
        )
        .example("indexHint(1 > 2)", "1"),
    declare("throwIf", throw_if)
        .takes("(condition[, message])", 1..=2)
        .about("Fails the query where the condition holds.")
        .example("throwIf(1 > 2, 'impossible')", "0"),
    declare("rand", |call| random(call, DataType::UInt32))
        .aliases(&["rand32"])
        .takes("([x])", 0..=1)
        .volatility(Volatility::PerCall)
        .gives_arbitrary_bits()
        .about("A random UInt32. The argument only keeps two calls apart.")
        .example("rand() % 6 < 6", "1"),
    declare("rand64", |call| random(call, DataType::UInt64))
        .takes("([x])", 0..=1)
        .volatility(Volatility::PerCall)
        .gives_arbitrary_bits()
        .about("A random UInt64. The argument only keeps two calls apart.")
        .example("rand64() % 6 < 6", "1"),
    declare("sleep", sleep)
        .takes("(seconds)", 1..=1)
        .volatility(Volatility::PerCall)
        .about("Waits once for each batch, at most 3 seconds.")
        .example("sleep(0.001)", "0"),
    declare("displayName", |_| constant(DataType::String, "tallyhouse"))
        .takes("()", 0..=0)
        .about("The server's name for drivers to show: `tallyhouse`.")
        .example("displayName()", "tallyhouse"),
    declare("revision", |_| constant(DataType::UInt32, 54_460u32))
        .takes("()", 0..=0)
        .about("The revision of ClickHouse's protocol by which drivers are to read Native blocks.")
        .example("revision()", "54460"),
    declare("version", |_| constant(DataType::String, CLICKHOUSE_VERSION.to_string()))
        .takes("()", 0..=0)
        .about("The release of ClickHouse that Tallyhouse follows. Drivers choose their features by it.")
        .example("version()", "26.11.1.1"),
    declare("tallyhouseVersion", |_| constant(DataType::String, TALLYHOUSE_VERSION))
        .takes("()", 0..=0)
        .about("Tallyhouse's own version.")
        .example("notEmpty(tallyhouseVersion())", "1"),
];

fn materialize(call: &Call) -> Bound {
    flat(call.declared[0].data_type.clone(), |args, _| Ok(args[0].clone()))
}

fn throw_if(call: &Call) -> Bound {
    let message = call.text_or(1, "Value passed to 'throwIf' function is non-zero")?.to_string();
    bound(DataType::UInt8, move |args, rows| {
        if truth(&args[0])?.iter().any(|&mark| mark != 0) {
            bail!(FUNCTION_THROW_IF_VALUE_IS_NON_ZERO, "{message}");
        }
        numbers(rows, |_| 0u8)
    })
}

fn random(_: &Call, result: DataType) -> Bound {
    bound(result.clone(), move |_, rows| relayout(&numbers(rows, |_| rand::random::<u64>())?, &result))
}

fn sleep(call: &Call) -> Bound {
    let Some(seconds) = call.constant(0)?.as_f64().filter(|seconds| (0.0..=3.0).contains(seconds)) else {
        bail!(TOO_SLOW, "sleep takes from 0 to 3 seconds");
    };
    bound(DataType::UInt8, move |_, rows| {
        std::thread::sleep(Duration::from_secs_f64(seconds));
        numbers(rows, |_| 0u8)
    })
}
