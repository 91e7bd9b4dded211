//! The functions that look a key up in a dictionary or in a Join table.

use tally_types::DataType;

/// A function whose first argument names a dictionary or a Join table.
pub struct LookupFunction {
    pub name: &'static str,
    pub signature: &'static str,
    pub description: &'static str,
    pub(super) form: LookupForm,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LookupForm {
    Get(OnMiss),
    JoinGet(OnMiss),
    Has,
    Hierarchy,
    IsIn,
    Children,
    Descendants,
}

/// What a missing key gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnMiss {
    Declared,
    /// The last argument.
    Given,
    Null,
}

/// Those of `dictGet` and `dictGetOrDefault` also come with a type in their names, as `dictGetStringOrDefault` does.
pub const LOOKUP_FUNCTIONS: &[LookupFunction] = &[
    LookupFunction {
        name: "dictGet",
        signature: "(dictionary, attribute, key[, point])",
        description: "The key's attribute, or else the attribute's DEFAULT. A tuple of attributes gives a tuple.",
        form: LookupForm::Get(OnMiss::Declared),
    },
    LookupFunction {
        name: "dictGetOrDefault",
        signature: "(dictionary, attribute, key[, point], default)",
        description: "The key's attribute, or else `default`.",
        form: LookupForm::Get(OnMiss::Given),
    },
    LookupFunction {
        name: "dictGetOrNull",
        signature: "(dictionary, attribute, key[, point])",
        description: "The key's attribute, or else NULL.",
        form: LookupForm::Get(OnMiss::Null),
    },
    LookupFunction {
        name: "dictHas",
        signature: "(dictionary, key[, point])",
        description: "Whether the dictionary has the key.",
        form: LookupForm::Has,
    },
    LookupFunction {
        name: "dictGetHierarchy",
        signature: "(dictionary, key)",
        description: "The key, its parent, and so on up to the root.",
        form: LookupForm::Hierarchy,
    },
    LookupFunction {
        name: "dictIsIn",
        signature: "(dictionary, key, ancestor)",
        description: "Whether `ancestor` is the key, or lies above it.",
        form: LookupForm::IsIn,
    },
    LookupFunction {
        name: "dictGetChildren",
        signature: "(dictionary, key)",
        description: "The keys whose parent is the key.",
        form: LookupForm::Children,
    },
    LookupFunction {
        name: "dictGetDescendants",
        signature: "(dictionary, key[, level])",
        description: "The keys below the key: all, or those at a constant level.",
        form: LookupForm::Descendants,
    },
    LookupFunction {
        name: "joinGet",
        signature: "(table, column, key, ...)",
        description: "A column of the key's row in a `Join(ANY, LEFT, ...)` table, or else its type's default.",
        form: LookupForm::JoinGet(OnMiss::Declared),
    },
    LookupFunction {
        name: "joinGetOrNull",
        signature: "(table, column, key, ...)",
        description: "A column of the key's row in a `Join(ANY, LEFT, ...)` table, or else NULL.",
        form: LookupForm::JoinGet(OnMiss::Null),
    },
];

const NAMED_TYPES: &str =
    "UInt8 UInt16 UInt32 UInt64 Int8 Int16 Int32 Int64 Float32 Float64 Date DateTime UUID IPv4 IPv6 String";

/// The function of a name, and the type that the name demands of the attribute.
pub(crate) fn lookup_function(name: &str) -> Option<(&'static LookupFunction, Option<DataType>)> {
    let find = |name: &str| LOOKUP_FUNCTIONS.iter().find(|function| function.name == name);
    if let Some(function) = find(name) {
        return Some((function, None));
    }

    let rest = name.strip_prefix("dictGet")?;
    let (type_name, untyped) =
        rest.strip_suffix("OrDefault").map_or((rest, "dictGet"), |stem| (stem, "dictGetOrDefault"));
    if !NAMED_TYPES.split(' ').any(|known| known == type_name) {
        return None;
    }
    Some((find(untyped)?, DataType::parse(type_name).ok()))
}

/// Whether a function's first argument names a dictionary or a Join table.
pub fn is_lookup(function: &str) -> bool {
    lookup_function(function).is_some()
}
