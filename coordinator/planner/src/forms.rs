//! Special forms: calls that look like functions, but which the binder turns into something else.

use tally_functions::Example;

/// A function that only the planner knows.
pub struct Form {
    /// Its names, with spaces between them.
    pub names: &'static str,
    pub signature: &'static str,
    /// What it gives, as Markdown.
    pub description: &'static str,
    pub example: Example,
    special: Special,
}

/// What the binder does with a call of a [`Form`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Special {
    In { negated: bool, global: bool },
    Exists,
    ArrayMap,
    ArrayFold,
    ArrayJoin,
    Untuple,
    Grouping,
    CurrentDatabase,
    CurrentUser,
}

/// The functions that only the planner knows.
pub const FORMS: &[Form] = &[
    Form {
        names: "in",
        special: Special::In { negated: false, global: false },
        signature: "(x, set)",
        description: "`x IN set`.",
        example: Example { expression: "2 IN (1, 2)", result: "1" },
    },
    Form {
        names: "notIn",
        special: Special::In { negated: true, global: false },
        signature: "(x, set)",
        description: "`x NOT IN set`.",
        example: Example { expression: "2 NOT IN (1, 2)", result: "0" },
    },
    Form {
        names: "globalIn",
        special: Special::In { negated: false, global: true },
        signature: "(x, set)",
        description: "`x GLOBAL IN set`.",
        example: Example { expression: "2 GLOBAL IN (1, 2)", result: "1" },
    },
    Form {
        names: "globalNotIn",
        special: Special::In { negated: true, global: true },
        signature: "(x, set)",
        description: "`x GLOBAL NOT IN set`.",
        example: Example { expression: "2 GLOBAL NOT IN (1, 2)", result: "0" },
    },
    Form {
        names: "exists",
        special: Special::Exists,
        signature: "(query)",
        description: "Whether the subquery has a row.",
        example: Example { expression: "exists(SELECT 1 FROM numbers(0))", result: "0" },
    },
    Form {
        names: "arrayMap",
        special: Special::ArrayMap,
        signature: "(lambda, a, ...)",
        description: "The lambda's result for each element.",
        example: Example { expression: "arrayMap(x -> x * 2, [1, 2])", result: "[2,4]" },
    },
    Form {
        names: "arrayFold",
        special: Special::ArrayFold,
        signature: "(lambda, a, ..., initial)",
        description: "Runs the lambda on an accumulator and each element in turn. It must give the accumulator's type.",
        example: Example {
            expression: "arrayFold((total, x) -> total * 10 + x, [1, 2, 3], toUInt64(0))",
            result: "123",
        },
    },
    Form {
        names: "arrayJoin unnest",
        special: Special::ArrayJoin,
        signature: "(a)",
        description: "One row for each element.",
        example: Example { expression: "sum(arrayJoin([1, 2, 3]))", result: "6" },
    },
    Form {
        names: "untuple",
        special: Special::Untuple,
        signature: "(t)",
        description: "Each member as a column or an argument of its own.",
        example: Example { expression: "plus(untuple((1, 2)))", result: "3" },
    },
    Form {
        names: "grouping",
        special: Special::Grouping,
        signature: "(key, ...)",
        description: "A bit for each key that the row's grouping set leaves out.",
        example: Example {
            expression: "grouping(number) AS g FROM numbers(1) GROUP BY ROLLUP(number) ORDER BY g DESC LIMIT 1",
            result: "1",
        },
    },
    Form {
        names: "currentDatabase current_database current_schema database schema",
        special: Special::CurrentDatabase,
        signature: "()",
        description: "The current database.",
        example: Example { expression: "currentDatabase()", result: "default" },
    },
    Form {
        names: "currentUser current_user user",
        special: Special::CurrentUser,
        signature: "()",
        description: "The user who runs the statement.",
        example: Example { expression: "currentUser()", result: "default" },
    },
];

/// The special form that has this name, in any case.
pub fn special(function: &str) -> Option<Special> {
    let has_name = |form: &&Form| form.names.split(' ').any(|known| known.eq_ignore_ascii_case(function));
    FORMS.iter().find(has_name).map(|form| form.special)
}

/// Whether the function's result depends on who calls it.
pub fn gives_the_user(function: &str) -> bool {
    special(function) == Some(Special::CurrentUser)
}

/// Whether an aggregate function counts rows, so that an argument that is never NULL makes no difference to it.
pub fn counts_rows(function: &str) -> bool {
    function.eq_ignore_ascii_case("count")
}

/// Whether `*`, as an aggregate function's only argument, stands for no argument and not for every column.
pub fn ignores_star(function: &str) -> bool {
    counts_rows(function) || function == "countState"
}
