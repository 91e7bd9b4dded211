//! What a function's resolver is given, and what it gives back.

use std::ops::Range;
use std::sync::Arc;

use tally_types::time::Clock;
use tally_types::{Column, DataType, Error, Result, Settings, TimeZone, Value, bail, error};

use crate::Function;
use crate::declaration::Declaration;

/// What is known of an argument before any row is seen.
#[derive(Clone, Debug)]
pub struct Arg {
    pub data_type: DataType,
    /// Its value, if that is the same for every row.
    pub constant: Option<Value>,
}

impl From<DataType> for Arg {
    fn from(data_type: DataType) -> Self {
        Arg { data_type, constant: None }
    }
}

/// Takes flat or `Const` columns and their number of rows, which is not zero.
pub(crate) type Kernel = Arc<dyn Fn(&[Column], usize) -> Result<Column> + Send + Sync>;

/// A result type, and the kernel that gives it.
pub(crate) type Bound = Result<(DataType, Kernel)>;

/// A resolver's answer: `kernel` gives columns of `data_type`.
pub(crate) fn bound(
    data_type: DataType,
    kernel: impl Fn(&[Column], usize) -> Result<Column> + Send + Sync + 'static,
) -> Bound {
    Ok((data_type, Arc::new(kernel)))
}

/// [`bound`], for a kernel that wants no constants.
pub(crate) fn flat(
    data_type: DataType,
    kernel: impl Fn(&[Column], usize) -> Result<Column> + Send + Sync + 'static,
) -> Bound {
    bound(data_type, move |args, rows| kernel(&args.iter().map(Column::flatten).collect::<Vec<_>>(), rows))
}

/// A resolver's answer for a call whose value is already known.
pub(crate) fn constant(data_type: DataType, value: impl Into<Value>) -> Bound {
    let column = Column::constant(&data_type, &value.into(), 1);
    bound(data_type, move |_, rows| Ok(column.repeat_first(rows)))
}

/// Refuses to build a string or an array column beyond a fixed size, before the memory is taken.
pub(crate) fn check_size(total: u128) -> Result<()> {
    const MOST: u128 = 500_000_000;
    if total > MOST {
        bail!(
            TOO_LARGE_ARRAY_SIZE,
            "A function may build at most {MOST} elements or bytes for one batch, and this needs {total}"
        );
    }
    Ok(())
}

/// A call of a function, as its resolver sees it. It has as many arguments as the declaration allows.
pub(crate) struct Call<'a> {
    pub declaration: &'static Declaration,
    /// Without LowCardinality, and without Nullable unless the function sees NULLs.
    pub args: Vec<Arg>,
    /// The arguments with their types in full.
    pub declared: &'a [Arg],
    pub settings: &'a Settings,
}

impl Call<'_> {
    /// The function's name, for error messages.
    pub fn name(&self) -> &'static str {
        self.declaration.name
    }

    pub fn type_of(&self, index: usize) -> &DataType {
        &self.args[index].data_type
    }

    pub fn types(&self) -> Vec<DataType> {
        self.args.iter().map(|arg| arg.data_type.clone()).collect()
    }

    pub fn any_type(&self, test: impl Fn(&DataType) -> bool) -> bool {
        self.args.iter().any(|arg| test(&arg.data_type))
    }

    pub fn all_types(&self, test: impl Fn(&DataType) -> bool) -> bool {
        self.args.iter().all(|arg| test(&arg.data_type))
    }

    /// `common`, or the type that every `step`th argument from `first` was declared with if they all agree, which keeps
    /// LowCardinality.
    pub fn declared_like(&self, common: &DataType, first: usize, step: usize) -> DataType {
        let mut types = self.declared.iter().skip(first).step_by(step).map(|arg| &arg.data_type);
        let first = types.next().filter(|first| matches!(first, DataType::LowCardinality(_)));
        first.filter(|first| types.all(|other| other == *first)).unwrap_or(common).clone()
    }

    /// The error for arguments of types that the function does not take.
    pub fn refusal(&self) -> Error {
        let types: Vec<String> = self.declared.iter().map(|arg| arg.data_type.to_string()).collect();
        error!(
            ILLEGAL_TYPE_OF_ARGUMENT,
            "Function {0} cannot take ({1}); call it as {0}{2}",
            self.name(),
            types.join(", "),
            self.declaration.signature
        )
    }

    /// Refuses the call unless the condition holds.
    pub fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.refusal()) }
    }

    /// Refuses Dynamic inside these arguments. Its values are held as text, whose order is not theirs.
    pub fn require_order(&self, mut indexes: Range<usize>) -> Result<()> {
        self.require(!indexes.any(|index| self.type_of(index).contains(&DataType::is_dynamic)))
    }

    /// Checks each argument against a letter, the last of which repeats: `s`tring, `i`nteger, `n`umber, `t`ime or
    /// date, `a`rray, or `_` for anything.
    pub fn expect(&self, kinds: &str) -> Result<()> {
        for (index, arg) in self.args.iter().enumerate() {
            let given = arg.data_type.base();
            let fits = match kinds.as_bytes()[index.min(kinds.len() - 1)] {
                b's' => given.is_string(),
                b'i' => given.is_integer(),
                b'n' => given.is_number(),
                b't' => given.is_date_or_time(),
                b'a' => matches!(given, DataType::Array(_)),
                b'_' => true,
                _ => return Err(Error::internal(format!("'{kinds}' names an unknown kind of argument"))),
            };
            self.require(fits)?;
        }
        Ok(())
    }

    /// The value of an argument that must be a constant.
    pub fn constant(&self, index: usize) -> Result<&Value> {
        let value = self.args.get(index).and_then(|arg| arg.constant.as_ref());
        value.ok_or_else(|| error!(ILLEGAL_COLUMN, "Argument {} of {} must be a constant", index + 1, self.name()))
    }

    /// The value of an argument that must be a constant string.
    pub fn text(&self, index: usize) -> Result<&str> {
        self.constant(index)?.as_str().ok_or_else(|| self.refusal())
    }

    /// A constant string, or `default` if the argument is left out.
    pub fn text_or(&self, index: usize, default: &'static str) -> Result<&str> {
        if index < self.args.len() { self.text(index) } else { Ok(default) }
    }

    /// A constant count or mode, or `default` if the argument is left out. A wider integer saturates.
    pub fn integer_or(&self, index: usize, default: i128) -> Result<i128> {
        if index >= self.args.len() {
            return Ok(default);
        }
        Ok(self.constant(index)?.as_int().ok_or_else(|| self.refusal())?.saturate())
    }

    /// The type of the elements of an argument that must have some.
    pub fn element(&self, index: usize) -> Result<DataType> {
        self.type_of(index).element().ok_or_else(|| self.refusal())
    }

    pub fn elements(&self, indexes: Range<usize>) -> Result<Vec<DataType>> {
        indexes.map(|index| self.element(index)).collect()
    }

    /// The zone that a last argument after the one at `index` names, or else that argument's own.
    pub fn named_zone(&self, index: usize) -> Result<Option<TimeZone>> {
        let last = self.args.len().saturating_sub(1);
        if last > index && self.type_of(last).is_string() {
            return TimeZone::named(self.text(last)?).map(Some);
        }
        match self.args.get(index).map(|arg| &arg.data_type) {
            Some(DataType::DateTime(zone) | DataType::DateTime64(_, zone)) => Ok(zone.clone()),
            _ => Ok(None),
        }
    }

    /// The zone that the argument at `index` names, unless that is left out.
    pub fn zone_at(&self, index: usize) -> Result<Option<TimeZone>> {
        if index < self.args.len() { TimeZone::named(self.text(index)?).map(Some) } else { Ok(None) }
    }

    /// The clock of [`named_zone`](Self::named_zone), or else of the session's zone.
    pub fn clock(&self, index: usize) -> Result<Clock> {
        Ok(Clock::new(self.named_zone(index)?.as_ref().unwrap_or(&self.settings.session_timezone)))
    }

    /// Another function, for a kernel that is made of others.
    pub fn other(&self, name: &str, types: &[&DataType]) -> Result<Function> {
        let args: Vec<Arg> = types.iter().map(|&data_type| data_type.clone().into()).collect();
        crate::resolve(name, &args, self.settings)
    }

    /// This function over other types, such as those of the members of its arguments.
    pub fn same_function(&self, types: &[&DataType]) -> Result<Function> {
        self.other(self.declaration.name, types)
    }

    /// Casts each argument before the kernel sees it, and drops those beyond `targets`. Constants stay constants.
    pub fn with_casts(&self, targets: Vec<DataType>, inner: Bound) -> Bound {
        let (result_type, kernel) = inner?;
        let sources = self.types();
        let zone = self.settings.session_timezone.clone();

        bound(result_type, move |args, rows| {
            let mut converted = Vec::with_capacity(targets.len());
            for ((arg, from), to) in args.iter().zip(&sources).zip(&targets) {
                converted.push(crate::cast(arg, from, to, &zone)?);
            }
            kernel(&converted, rows)
        })
    }
}
