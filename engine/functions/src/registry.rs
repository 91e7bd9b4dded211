//! The families of functions, and the lookup of a function's properties by its name.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::declaration::{Declaration, Lambda, Literals, PassedOn, ShortCircuit, Volatility};
use crate::{
    addresses, arrays, bitmaps, conversion, dates, hashes, json, logic, maps, numbers, server, states, text, tuples,
    utilities, uuids,
};

/// The functions that share a page of the manual.
pub struct Family {
    pub title: &'static str,
    /// The page is `docs/functions/<page>.md`.
    pub page: &'static str,
    tables: &'static [&'static [Declaration]],
}

impl Family {
    /// Its functions, in the order of its page.
    pub fn declarations(&self) -> impl Iterator<Item = &'static Declaration> + use<> {
        self.tables.iter().copied().flatten()
    }
}

/// Every function, by family.
pub const FAMILIES: &[Family] = &[
    Family {
        title: "Arithmetic",
        page: "arithmetic",
        tables: &[
            numbers::arithmetic::FUNCTIONS,
            numbers::bits::FUNCTIONS,
            numbers::bit_counts::FUNCTIONS,
            numbers::guards::FUNCTIONS,
        ],
    },
    Family {
        title: "Comparison and logic",
        page: "comparison",
        tables: &[logic::comparison::FUNCTIONS, logic::connectives::FUNCTIONS, logic::extremes::FUNCTIONS],
    },
    Family { title: "Conditions and NULL", page: "conditions", tables: &[logic::conditional::FUNCTIONS] },
    Family {
        title: "Mathematics and rounding",
        page: "mathematics",
        tables: &[
            numbers::math::FUNCTIONS,
            numbers::rounding::FUNCTIONS,
            numbers::buckets::FUNCTIONS,
            numbers::geo::FUNCTIONS,
        ],
    },
    Family {
        title: "Conversion",
        page: "conversion",
        tables: &[
            conversion::casts::FUNCTIONS,
            conversion::parsing::FUNCTIONS,
            conversion::scaled::FUNCTIONS,
            conversion::wide::FUNCTIONS,
            conversion::intervals::FUNCTIONS,
        ],
    },
    Family {
        title: "Exact and raw conversion",
        page: "exact-conversion",
        tables: &[conversion::accurate::FUNCTIONS, conversion::reinterpret::FUNCTIONS],
    },
    Family {
        title: "Making and reading times",
        page: "making-times",
        tables: &[dates::making::FUNCTIONS, dates::reading::FUNCTIONS, dates::unix::FUNCTIONS],
    },
    Family {
        title: "Dates and times",
        page: "dates",
        tables: &[
            dates::parts::FUNCTIONS,
            dates::names::FUNCTIONS,
            dates::weeks::FUNCTIONS,
            dates::rounding::FUNCTIONS,
            dates::slots::FUNCTIONS,
            dates::format::FUNCTIONS,
            dates::joda::FUNCTIONS,
            dates::clock::FUNCTIONS,
        ],
    },
    Family {
        title: "Date arithmetic",
        page: "date-arithmetic",
        tables: &[dates::arithmetic::FUNCTIONS, dates::subsecond::FUNCTIONS, dates::counting::FUNCTIONS],
    },
    Family {
        title: "Strings",
        page: "strings",
        tables: &[text::strings::FUNCTIONS, text::composing::FUNCTIONS, text::characters::FUNCTIONS],
    },
    Family {
        title: "Encoding and formatting",
        page: "encoding",
        tables: &[text::encoding::FUNCTIONS, text::readable::FUNCTIONS],
    },
    Family { title: "URLs", page: "urls", tables: &[text::urls::FUNCTIONS] },
    Family {
        title: "Counting matches, groups and several patterns",
        page: "matches",
        tables: &[text::groups::FUNCTIONS, text::several::FUNCTIONS],
    },
    Family {
        title: "Searching and replacing",
        page: "searching",
        tables: &[text::patterns::FUNCTIONS, text::replacing::FUNCTIONS, text::splitting::FUNCTIONS],
    },
    Family { title: "Extracting from JSON text", page: "json-extraction", tables: &[json::extract::FUNCTIONS] },
    Family {
        title: "JSON and Dynamic",
        page: "json",
        tables: &[
            json::inspect::FUNCTIONS,
            json::path_query::FUNCTIONS,
            json::simple::FUNCTIONS,
            json::objects::FUNCTIONS,
            json::dynamic::FUNCTIONS,
        ],
    },
    Family { title: "IP addresses", page: "addresses", tables: &[addresses::FUNCTIONS] },
    Family { title: "Tokens", page: "tokens", tables: &[text::tokens::FUNCTIONS] },
    Family { title: "Bitmaps", page: "bitmaps", tables: &[bitmaps::FUNCTIONS] },
    Family { title: "Hashes", page: "hashes", tables: &[hashes::FUNCTIONS, hashes::digests::FUNCTIONS] },
    Family {
        title: "Building arrays",
        page: "building-arrays",
        tables: &[arrays::building::FUNCTIONS, arrays::reshaping::FUNCTIONS],
    },
    Family {
        title: "Searching and folding arrays",
        page: "folding-arrays",
        tables: &[
            arrays::searching::FUNCTIONS,
            arrays::sets::FUNCTIONS,
            arrays::picking::FUNCTIONS,
            arrays::folding::FUNCTIONS,
        ],
    },
    Family {
        title: "Tuples and maps",
        page: "tuples-and-maps",
        tables: &[tuples::FUNCTIONS, maps::entries::FUNCTIONS, maps::series::FUNCTIONS],
    },
    Family {
        title: "UUIDs and random numbers",
        page: "random",
        tables: &[uuids::FUNCTIONS, numbers::random::FUNCTIONS],
    },
    Family { title: "Aggregate states", page: "aggregate-states", tables: &[states::FUNCTIONS] },
    Family { title: "Utilities", page: "utilities", tables: &[utilities::FUNCTIONS, server::FUNCTIONS] },
];

/// Every function, in the order of the manual.
pub fn declarations() -> impl Iterator<Item = &'static Declaration> {
    FAMILIES.iter().flat_map(Family::declarations)
}

/// By every name and alias, in lower case.
static BY_NAME: LazyLock<HashMap<String, &Declaration>> = LazyLock::new(|| {
    let mut by_name = HashMap::new();
    for declaration in declarations() {
        for name in std::iter::once(&declaration.name).chain(declaration.aliases) {
            let earlier = by_name.insert(name.to_lowercase(), declaration);
            assert!(earlier.is_none(), "two functions are called {name}");
        }
    }
    by_name
});

/// The function with this name or alias, in any case.
pub(crate) fn find(name: &str) -> Option<&'static Declaration> {
    BY_NAME.get(&name.to_lowercase()).copied()
}

/// The function whose canonical name is exactly this, as in a plan.
pub(crate) fn find_canonical(name: &str) -> Option<&'static Declaration> {
    find(name).filter(|declaration| declaration.name == name)
}

/// Which rows need the later arguments of the function with this canonical name, if not all do.
pub fn short_circuit(name: &str) -> Option<ShortCircuit> {
    find_canonical(name)?.short_circuit
}

/// Whether the function with this canonical name is integer arithmetic that wraps at 64 bits, and not in decimals.
pub fn is_wrapping_arithmetic(name: &str) -> bool {
    find_canonical(name).is_some_and(|declaration| declaration.is_wrapping_arithmetic)
}

/// Whether the function with this canonical name may be tried on rows that the query would have dropped.
pub fn is_harmless(name: &str) -> bool {
    find_canonical(name).is_some_and(|declaration| declaration.is_harmless)
}

/// A function's canonical name, or the name itself if there is no such function.
pub fn spelling(name: &str) -> &str {
    find(name).map_or(name, |declaration| declaration.name)
}

/// Whether a name is that of a function whose calls are never folded: one that varies with each call, or one that
/// hides a constant. [`volatility`] tells the two apart.
pub fn is_volatile(name: &str) -> bool {
    find(name).is_some_and(|declaration| !declaration.may_fold())
}

/// For how long a function's result holds. `None` if no scalar function has the name.
pub fn volatility(name: &str) -> Option<Volatility> {
    find(name).map(|declaration| declaration.volatility)
}

/// Whether a name is that of a hash or a random number, any of whose bits serve as well as the others.
pub fn gives_arbitrary_bits(name: &str) -> bool {
    find(name).is_some_and(|declaration| declaration.gives_arbitrary_bits)
}

/// Whether a function may read the session's zone even where none of its types is a date or a time.
pub fn reads_zone(name: &str) -> bool {
    find(name).is_some_and(|declaration| declaration.reads_zone)
}

/// The arguments whose digits reach the function's result.
pub fn passed_on(name: &str) -> PassedOn {
    find(name).map_or(PassedOn::Nothing, |declaration| declaration.passed_on)
}

/// What the function does with literals, if that is more than to pass their digits on.
pub fn literals(name: &str) -> Option<Literals> {
    find(name)?.literals
}

/// For the canonical name of a function that may take a lambda, whether it also needs the first array itself.
pub fn takes_lambda(name: &str) -> Option<bool> {
    let lambda = find_canonical(name)?.lambda?;
    Some(lambda == Lambda::ResultsAndArray)
}
