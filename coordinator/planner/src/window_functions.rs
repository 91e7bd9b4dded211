//! The functions that exist only over a window. Any aggregate function may be called over one too.

use std::ops::RangeInclusive;

use tally_functions::Example;
use tally_plan::{FrameUnits, Origin, WindowFunction};

/// One window function.
pub struct WindowDeclaration {
    /// The canonical name, and then the aliases.
    pub names: &'static [&'static str],
    pub signature: &'static str,
    /// What it gives, as Markdown.
    pub description: &'static str,
    pub example: Example,
    pub(crate) arity: RangeInclusive<usize>,
    pub(crate) function: WindowFunction,
    pub(crate) framing: Framing,
}

/// What a function makes of its window's frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    AsWritten,
    /// It counts single rows, whatever the frame.
    Ignored,
    /// It sees the whole partition. A frame may be written only if it says the same.
    Partition(FrameUnits),
    /// It sees the whole partition, and no frame may be written.
    Refused,
}

/// Every window function, in the order of the manual.
pub const WINDOW_FUNCTIONS: &[WindowDeclaration] = &[
    WindowDeclaration {
        names: &["row_number"],
        signature: "()",
        // ClickHouse lets it have arguments, and ignores them.
        arity: 0..=usize::MAX,
        function: WindowFunction::Rank,
        framing: Framing::Ignored,
        description: "The number of the row in its partition, from 1.",
        example: Example {
            expression: "row_number() OVER (ORDER BY number DESC) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "4",
        },
    },
    WindowDeclaration {
        names: &["rank"],
        signature: "()",
        arity: 0..=0,
        function: WindowFunction::Rank,
        framing: Framing::AsWritten,
        description: "The number of the first of the row's peers, so that ties leave gaps.",
        example: Example {
            expression: "rank() OVER (ORDER BY number < 2) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "3",
        },
    },
    WindowDeclaration {
        names: &["denseRank", "dense_rank"],
        signature: "()",
        arity: 0..=0,
        function: WindowFunction::DenseRank,
        framing: Framing::AsWritten,
        description: "The number of the row's group of peers, so that ties leave no gaps.",
        example: Example {
            expression: "denseRank() OVER (ORDER BY number < 2) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "2",
        },
    },
    WindowDeclaration {
        names: &["percentRank", "percent_rank"],
        signature: "()",
        arity: 0..=0,
        function: WindowFunction::PercentRank,
        framing: Framing::Partition(FrameUnits::Range),
        description: "The share of the partition's other rows that sort before this one.",
        example: Example {
            expression: "percentRank() OVER (ORDER BY number < 2) FROM numbers(5) ORDER BY number LIMIT 1",
            result: "0.75",
        },
    },
    WindowDeclaration {
        names: &["cume_dist"],
        signature: "()",
        arity: 0..=0,
        function: WindowFunction::CumeDist,
        framing: Framing::Partition(FrameUnits::Range),
        description: "The share of the partition's rows that do not sort after this one.",
        example: Example {
            expression: "cume_dist() OVER (ORDER BY number) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "0.25",
        },
    },
    WindowDeclaration {
        names: &["ntile"],
        signature: "(buckets)",
        arity: 1..=1,
        function: WindowFunction::Ntile,
        framing: Framing::Partition(FrameUnits::Rows),
        description: "The row's bucket, from 1, when the partition is cut into that many of nearly equal size.",
        example: Example {
            expression: "ntile(3) OVER (ORDER BY number DESC) FROM numbers(10) ORDER BY number LIMIT 1",
            result: "3",
        },
    },
    WindowDeclaration {
        names: &["lag"],
        signature: "(x[, offset[, default]])",
        arity: 1..=3,
        function: WindowFunction::Value { origin: Origin::Behind, offset: None },
        framing: Framing::Refused,
        description: "`x` in the row that lies `offset` rows earlier in the partition, by default one. If there is no such \
                      row, it gives `default`, or else the default of the type.",
        example: Example {
            expression: "lag(number, 1, 99) OVER (ORDER BY number) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "99",
        },
    },
    WindowDeclaration {
        names: &["lead"],
        signature: "(x[, offset[, default]])",
        arity: 1..=3,
        function: WindowFunction::Value { origin: Origin::Ahead, offset: None },
        framing: Framing::Refused,
        description: "Like `lag`, for a later row.",
        example: Example {
            expression: "lead(number, 2) OVER (ORDER BY number) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "2",
        },
    },
    WindowDeclaration {
        names: &["lagInFrame"],
        signature: "(x[, offset[, default]])",
        arity: 1..=3,
        function: WindowFunction::Value { origin: Origin::Behind, offset: None },
        framing: Framing::AsWritten,
        description: "Like `lag`, but it sees only the rows of the frame.",
        example: Example {
            expression: "lagInFrame(number) OVER (ORDER BY number DESC) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "1",
        },
    },
    WindowDeclaration {
        names: &["leadInFrame"],
        signature: "(x[, offset[, default]])",
        arity: 1..=3,
        function: WindowFunction::Value { origin: Origin::Ahead, offset: None },
        framing: Framing::AsWritten,
        description: "Like `lead`, but it sees only the rows of the frame, which by default ends with the row's peers.",
        example: Example {
            expression: "leadInFrame(number, 1, 99) OVER (ORDER BY number) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "99",
        },
    },
    WindowDeclaration {
        names: &["nth_value"],
        signature: "(x, n)",
        arity: 2..=2,
        function: WindowFunction::Value { origin: Origin::FrameStart, offset: None },
        framing: Framing::AsWritten,
        description: "`x` in the n-th row of the frame, from 1, or the default of the type if the frame is shorter.",
        example: Example {
            expression: "nth_value(number, 2) OVER (ORDER BY number DESC) FROM numbers(4) ORDER BY number LIMIT 1",
            result: "2",
        },
    },
];

/// The window function that has this name, in any case.
pub fn window_function(name: &str) -> Option<&'static WindowDeclaration> {
    WINDOW_FUNCTIONS.iter().find(|function| function.names.iter().any(|known| known.eq_ignore_ascii_case(name)))
}
