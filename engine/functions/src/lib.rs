//! Scalar functions over whole columns, with ClickHouse's result types. One file holds one family, and each function
//! is one entry in its file's table.
//!
//! Constants, dictionaries and NULLs are dealt with here, so most kernels see plain values. Lambdas never get here:
//! a higher-order function takes the array of its lambda's results first.

mod aliases;
mod arithmetic;
mod array_building;
mod array_folding;
mod call;
mod cast;
mod comparison;
mod composite_arithmetic;
mod conditional;
mod conversion;
mod date_arithmetic;
mod date_rounding;
mod dates;
mod hashes;
mod math;
mod misc;
mod mixed_order;
mod monotonic;
mod operands;
mod patterns;
mod re2;
mod revision;
mod strings;
mod supertype;
mod wall;

use std::collections::HashMap;
use std::sync::LazyLock;

pub use aliases::ALIASES;
pub use array_folding::takes_lambda;
pub use call::Entry;
use call::{Call, Kernel};
pub use cast::{always_fits, cast, cast_exactly, checked_cast, holds_exact_numbers};
pub use monotonic::{MONOTONIC, Monotonic, Rise, rise};
pub use operands::truth;
pub use revision::{REVISION, is_revised};
pub use supertype::{common_supertype, comparison_type};
use tally_types::{Block, Column, DataType, Result, Settings, Value, bail, error, selected_rows, suggestion};

/// What is known of an argument before any row is seen.
#[derive(Clone, Debug)]
pub struct Arg {
    pub data_type: DataType,
    pub constant: Option<Value>,
}

impl From<DataType> for Arg {
    fn from(data_type: DataType) -> Self {
        Arg { data_type, constant: None }
    }
}

/// A function over arguments of known types.
#[derive(Clone)]
pub struct Function {
    entry: &'static Entry,
    result_type: DataType,
    kernel: Kernel,
    /// Its first argument is read where it lies, in any encoding.
    indexes_in_place: bool,
}

/// Functions that see NULLs, and still give LowCardinality for it.
const KEEP_LOW_CARDINALITY: [&str; 7] =
    ["assumeNotNull", "coalesce", "ifNull", "nullIf", "least", "greatest", "transform"];

/// Every function, by family.
pub const FAMILIES: &[(&str, &[Entry])] = &[
    ("Arithmetic", arithmetic::FUNCTIONS),
    ("Comparison and logic", comparison::FUNCTIONS),
    ("Conditions and NULL", conditional::FUNCTIONS),
    ("Mathematics and rounding", math::FUNCTIONS),
    ("Conversion", conversion::FUNCTIONS),
    ("Dates and times", dates::FUNCTIONS),
    ("Date arithmetic", date_arithmetic::FUNCTIONS),
    ("Strings", strings::FUNCTIONS),
    ("Searching and replacing", patterns::FUNCTIONS),
    ("Hashes", hashes::FUNCTIONS),
    ("Building arrays", array_building::FUNCTIONS),
    ("Searching and folding arrays", array_folding::FUNCTIONS),
    ("Tuples, maps and the rest", misc::FUNCTIONS),
];

/// By lower-case name: the entry, and the name as the entry spells it.
static BY_NAME: LazyLock<HashMap<String, (&Entry, &str)>> = LazyLock::new(|| {
    let entries = FAMILIES.iter().flat_map(|family| family.1);
    let mut all: HashMap<_, _> =
        entries.flat_map(|entry| entry.names().map(move |name| (name.to_lowercase(), (entry, name)))).collect();
    for (name, aliases) in ALIASES {
        let found = all.get(&name.to_lowercase()).copied();
        all.extend(aliases.split(' ').filter_map(|alias| Some((alias.to_lowercase(), found?))));
    }
    all
});

pub fn resolve(name: &str, args: &[Arg], settings: &Settings) -> Result<Function> {
    let &(entry, name) = BY_NAME.get(&name.to_lowercase()).ok_or_else(|| {
        error!(UNKNOWN_FUNCTION, "Unknown function {name}{}", suggestion(name, BY_NAME.values().map(|found| found.1)))
    })?;
    // As in ClickHouse, a conversion that is given a bare NULL is NULL, whatever else it is given.
    let converts_null =
        name.starts_with("to") && !entry.sees_nulls && args.iter().any(|arg| arg.data_type == DataType::null());
    if !(entry.arguments.0..=entry.arguments.1).contains(&args.len()) && !converts_null {
        bail!(
            NUMBER_OF_ARGUMENTS_DOESNT_MATCH,
            "Function {name} cannot take {} arguments; call it as {name}{}",
            args.len(),
            entry.usage
        );
    }
    // Functions that see NULLs among an array's elements still give NULL for a NULL in place of the array.
    let nullifying = if !entry.sees_nulls {
        args.len()
    } else {
        usize::from(entry.usage.starts_with("(a, ") && name.starts_with("array"))
    };
    // Nothing is the type of the elements of `[]`, so a function of it has no values either.
    for void in [DataType::null(), DataType::Nothing] {
        if args[..nullifying].iter().any(|arg| *arg.data_type.plain() == void) {
            let result_type = void.clone();
            let kernel: Kernel = std::sync::Arc::new(move |_, rows| Ok(Column::defaults(&void, rows)));
            return Ok(Function { entry, result_type, kernel, indexes_in_place: false });
        }
    }
    let seen = |arg: &Arg| {
        let data_type = if entry.sees_nulls { &arg.data_type } else { arg.data_type.base() }.deeply_plain();
        let hidden = |value: &Value| {
            if value.is_null() && !entry.sees_nulls { data_type.default_value() } else { value.clone() }
        };
        Arg { constant: arg.constant.as_ref().map(hidden), data_type }
    };
    let call = Call { name, usage: entry.usage, args: args.iter().map(seen).collect(), declared: args, settings };
    let (mut result_type, mut kernel) = (entry.build)(&call)?;
    if !entry.sees_nulls && args.iter().any(|arg| arg.data_type.is_nullable()) {
        kernel = over_nulls(kernel, result_type.clone());
        result_type = result_type.nullable();
    }
    let mut varying =
        args.iter().filter(|arg| arg.constant.is_none() || matches!(arg.data_type, DataType::LowCardinality(_)));
    if let (Some(Arg { data_type: DataType::LowCardinality(_), .. }), None) = (varying.next(), varying.next())
        && (!entry.sees_nulls || KEEP_LOW_CARDINALITY.contains(&name))
        && result_type.can_be_nullable()
        && !result_type.base().is_decimal()
    {
        result_type = DataType::LowCardinality(Box::new(result_type));
    }
    let indexes_in_place = name == "arrayElement" && matches!(args[0].data_type, DataType::Array(_));
    Ok(Function { entry, result_type, kernel, indexes_in_place })
}

/// NULL in gives NULL out. If the values under the NULLs make the kernel fail, it runs again without those rows.
fn over_nulls(kernel: Kernel, result_type: DataType) -> Kernel {
    std::sync::Arc::new(move |args, rows| {
        let mut nulls = vec![0; rows];
        let mut values = |arg: &Column| match arg {
            Column::Const(constant) => {
                nulls.iter_mut().for_each(|null| *null |= u8::from(constant.value.is_null(0)));
                constant.value.split_nulls().1.repeat_first(rows)
            }
            flat => {
                nulls.iter_mut().zip(flat.split_nulls().0.into_iter().flatten()).for_each(|(null, mark)| *null |= mark);
                flat.split_nulls().1.clone()
            }
        };
        let args = Block::new(args.iter().map(&mut values).collect(), rows);
        let result = kernel(&args.columns, rows).or_else(|_| {
            let present = selected_rows(&nulls.iter().map(|null| null ^ 1).collect::<Vec<_>>());
            if present.is_empty() {
                return Ok(Column::defaults(&result_type, rows));
            }
            let mut positions = vec![0; rows];
            present.iter().zip(0..).for_each(|(&row, position)| positions[row as usize] = position);
            kernel(&args.take(&present).columns, present.len()).map(|values| values.take(&positions))
        })?;
        Ok(if result_type.can_be_nullable() { Column::nullable(nulls, result) } else { result })
    })
}

impl Function {
    pub fn result_type(&self) -> &DataType {
        &self.result_type
    }

    /// Whether equal arguments give equal results, so that a call may be folded or shared between rows.
    pub fn is_deterministic(&self) -> bool {
        !self.entry.is_volatile
    }

    /// Takes columns in any encoding.
    pub fn call(&self, args: &[Column], rows: usize) -> Result<Column> {
        if rows == 0 {
            return Ok(Column::empty(&self.result_type));
        }
        if self.is_deterministic() && args.iter().all(|arg| matches!(arg, Column::Const(_))) {
            let first: Vec<Column> = args.iter().map(|arg| arg.repeat_first(1)).collect();
            return Ok((self.kernel)(&first, 1)?.repeat_first(rows));
        }
        let kept = usize::from(self.indexes_in_place);
        let encoded = args[kept..].iter().filter(|arg| matches!(arg, Column::Const(_) | Column::Dict(_)));
        let batch_rows = Block::new(encoded.cloned().collect(), rows).batch_rows(rows);
        if batch_rows < rows {
            return self.call_in_pieces(&Block::new(args.to_vec(), rows), batch_rows);
        }
        let undict = |arg: &Column| if matches!(arg, Column::Dict(_)) { arg.flatten() } else { arg.clone() };
        (self.kernel)(&args[..kept].iter().cloned().chain(args[kept..].iter().map(undict)).collect::<Vec<_>>(), rows)
    }

    /// A kernel may copy a constant or a dictionary's entry for each row, so large ones go a few rows at a time.
    fn call_in_pieces(&self, args: &Block, piece_rows: usize) -> Result<Column> {
        let mut results = tally_types::ColumnBuilder::new(&self.result_type);
        for start in (0..args.rows).step_by(piece_rows) {
            let piece = args.slice(start..args.rows.min(start + piece_rows));
            results.extend(&self.call(&piece.columns, piece.rows)?, 0..piece.rows)?;
            call::check_size(results.byte_size() as u128)?;
        }
        Ok(results.finish())
    }
}

/// Whether a name is that of a function whose result is not fixed by its arguments.
pub fn is_volatile(name: &str) -> bool {
    BY_NAME.get(&name.to_lowercase()).is_some_and(|found| found.0.is_volatile)
}

/// Whether a name is that of a hash or a random number, any of whose bits serve as well as the others.
pub fn gives_arbitrary_bits(name: &str) -> bool {
    let name = spelling(name);
    matches!(name, "rand" | "rand64") || hashes::FUNCTIONS.iter().flat_map(Entry::names).any(|hash| hash == name)
}

/// A function's name as its entry spells it, or the name itself if there is no such function.
pub fn spelling(name: &str) -> &str {
    BY_NAME.get(&name.to_lowercase()).map_or(name, |found| found.1)
}
