//! How a function is declared, and what its builder is given.

use std::sync::Arc;

use tally_types::time::Clock;
use tally_types::{Column, DataType, Error, Result, Settings, TimeZone, Value, bail, error};

use crate::{Arg, Function};

/// Takes flat or `Const` columns and their number of rows, which is not zero.
pub(crate) type Kernel = Arc<dyn Fn(&[Column], usize) -> Result<Column> + Send + Sync>;

/// A result type, and the kernel that gives it.
pub(crate) type Bound = Result<(DataType, Kernel)>;

/// No upper limit on the number of arguments.
pub(crate) const MANY: usize = usize::MAX;

/// One function, or several that differ only in what their name says.
pub struct Entry {
    names: &'static str,
    pub usage: &'static str,
    pub description: &'static str,
    pub(crate) arguments: (usize, usize),
    pub(crate) sees_nulls: bool,
    pub(crate) is_volatile: bool,
    pub(crate) build: fn(&Call) -> Bound,
}

/// The number of arguments comes from the usage: `[` marks the optional ones, and `...` any number more.
pub(crate) const fn entry(
    names: &'static str,
    usage: &'static str,
    description: &'static str,
    build: fn(&Call) -> Bound,
) -> Entry {
    let (bytes, mut at, mut optional, mut in_word) = (usage.as_bytes(), 0, false, false);
    let (mut least, mut most) = (0, 0usize);
    while at < bytes.len() {
        optional |= bytes[at] == b'[';
        if bytes[at] == b'.' {
            most = MANY;
        } else if bytes[at].is_ascii_alphabetic() && !in_word {
            least += !optional as usize;
            most = most.saturating_add(1);
        }
        in_word = bytes[at].is_ascii_alphabetic();
        at += 1;
    }
    Entry { names, usage, description, arguments: (least, most), sees_nulls: false, is_volatile: false, build }
}

impl Entry {
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.names.split_whitespace()
    }

    /// Its kernel gets Nullable arguments as they are.
    pub(crate) const fn sees_nulls(mut self) -> Self {
        self.sees_nulls = true;
        self
    }

    pub(crate) const fn volatile(mut self) -> Self {
        self.is_volatile = true;
        self
    }
}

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

pub(crate) struct Call<'a> {
    pub name: &'a str,
    pub usage: &'a str,
    /// Without LowCardinality, and without Nullable unless the function sees NULLs.
    pub args: Vec<Arg>,
    pub declared: &'a [Arg],
    pub settings: &'a Settings,
}

impl Call<'_> {
    pub fn type_of(&self, index: usize) -> &DataType {
        &self.args[index].data_type
    }

    pub fn types(&self) -> Vec<DataType> {
        self.args.iter().map(|arg| arg.data_type.clone()).collect()
    }

    /// `common`, or the type that every `step`th argument from `first` was declared with if they all agree, which keeps
    /// LowCardinality.
    pub fn declared_like(&self, common: &DataType, first: usize, step: usize) -> DataType {
        let mut types = self.declared.iter().skip(first).step_by(step).map(|arg| &arg.data_type);
        let first = types.next().filter(|first| matches!(first, DataType::LowCardinality(_)));
        first.filter(|first| types.all(|other| other == *first)).unwrap_or(common).clone()
    }

    pub fn refusal(&self) -> Error {
        let types: Vec<String> = self.declared.iter().map(|arg| arg.data_type.to_string()).collect();
        error!(
            ILLEGAL_TYPE_OF_ARGUMENT,
            "Function {0} cannot take ({1}); call it as {0}{2}",
            self.name,
            types.join(", "),
            self.usage
        )
    }

    pub fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.refusal()) }
    }

    /// Checks each argument against a letter, the last of which repeats: `s`tring, `i`nteger, `n`umber, `t`ime or
    /// date, `a`rray, or `_` for anything.
    pub fn expect(&self, kinds: &str) -> Result<()> {
        let fits =
            |(index, arg): (usize, &Arg)| match (kinds.as_bytes()[index.min(kinds.len() - 1)], arg.data_type.base()) {
                (b's', given) => given.is_string(),
                (b'i', given) => given.is_integer(),
                (b'n', given) => given.is_number(),
                (b't', given) => given.is_date_or_time(),
                (b'a', given) => matches!(given, DataType::Array(_)),
                _ => true,
            };
        self.require(self.args.iter().enumerate().all(fits))
    }

    pub fn constant(&self, index: usize) -> Result<&Value> {
        let value = self.args.get(index).and_then(|arg| arg.constant.as_ref());
        value.ok_or_else(|| error!(ILLEGAL_COLUMN, "Argument {} of {} must be a constant", index + 1, self.name))
    }

    pub fn text(&self, index: usize) -> Result<&str> {
        self.constant(index)?.as_str().ok_or_else(|| self.refusal())
    }

    /// A constant integer, or `default` if the argument is left out.
    pub fn integer_or(&self, index: usize, default: i128) -> Result<i128> {
        if index < self.args.len() { self.constant(index)?.as_int().ok_or_else(|| self.refusal()) } else { Ok(default) }
    }

    pub fn element(&self, index: usize) -> Result<DataType> {
        self.type_of(index).element().ok_or_else(|| self.refusal())
    }

    /// The zone that a last argument after the one at `index` names, or else that argument's own.
    pub fn named_zone(&self, index: usize) -> Result<Option<TimeZone>> {
        let last = self.args.len().saturating_sub(1);
        match self.args.get(index).map(|arg| &arg.data_type) {
            _ if last > index && self.type_of(last).is_string() => TimeZone::named(self.text(last)?).map(Some),
            Some(DataType::DateTime(zone) | DataType::DateTime64(_, zone)) => Ok(zone.clone()),
            _ => Ok(None),
        }
    }

    pub fn clock(&self, index: usize) -> Result<Clock> {
        Ok(Clock::new(self.named_zone(index)?.as_ref().unwrap_or(&self.settings.session_timezone)))
    }

    /// Another function, for a kernel that is made of others.
    pub fn other(&self, name: &str, types: &[&DataType]) -> Result<Function> {
        crate::resolve(
            name,
            &types.iter().map(|&data_type| data_type.clone().into()).collect::<Vec<_>>(),
            self.settings,
        )
    }

    /// Casts each argument before the kernel sees it. Constants stay constants.
    pub fn with_casts(&self, targets: Vec<DataType>, inner: Bound) -> Bound {
        let (result_type, kernel) = inner?;
        let (sources, zone) = (self.types(), self.settings.session_timezone.clone());
        bound(result_type, move |args, rows| {
            let cast = |((arg, from), to)| crate::cast(arg, from, to, &zone);
            kernel(&args.iter().zip(&sources).zip(&targets).map(cast).collect::<Result<Vec<_>>>()?, rows)
        })
    }
}
