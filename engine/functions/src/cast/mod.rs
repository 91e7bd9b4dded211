//! Conversion between any two types.

mod addresses;
mod digits;
mod fit;
mod json;
mod numbers;
mod times;

pub use fit::{always_fits, checked_cast, holds_exact_numbers, lossless_cast};
pub(crate) use numbers::{held_range, is_numeric, relayout};

use tally_types::text::{Printer, Reader, Style};
use tally_types::{
    AggregateSignature, Column, ColumnBuilder, DataType, Error, Result, TimeZone, TupleField, TypeKind, error,
};

use crate::arrays::columns::zip;
use crate::call::check_size;
use crate::operands::strings;

/// What becomes of a number that the new type cannot hold.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    /// As in ClickHouse, an integer wraps and a fraction is cut.
    Wrap,
    /// The same, but a decimal becomes its nearest float, which is the only one that can equal it.
    Nearest,
    /// It is refused.
    Fit,
    /// It is refused, unless it is a float that only has too long a fraction.
    Store,
}

impl Rule {
    fn refuses(self) -> bool {
        matches!(self, Rule::Fit | Rule::Store)
    }
}

/// CAST: integers wrap, and text that does not parse is an error. A constant stays one.
pub fn cast(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    cast_by(Rule::Wrap, column, from, to, zone)
}

fn cast_by(rule: Rule, column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    if from == to {
        return Ok(column.clone());
    }
    let mut caster = Caster { zone, rule, failed: None };
    match column {
        Column::Const(constant) if constant.rows > 0 => {
            Ok(cast_by(rule, &constant.value, from, to, zone)?.repeat_first(constant.rows))
        }
        Column::Dict(dict)
            if dict.values.len() <= dict.codes.len()
                || from.base() == to.base() && from.is_nullable() == to.is_nullable() =>
        {
            // An entry that fails may be one that no row uses.
            match caster.convert(&dict.values, from, to) {
                Ok(entries) => Ok(Column::dict(dict.codes.clone(), entries)),
                Err(_) => caster.convert(&column.flatten(), from, to),
            }
        }
        _ => caster.convert(&column.flatten(), from, to),
    }
}

/// Converts what parses, and marks the rows that do not. They hold the type's default.
pub(crate) fn cast_leniently(
    column: &Column,
    from: &DataType,
    to: &DataType,
    zone: &TimeZone,
) -> Result<(Column, Vec<u8>)> {
    cast_and_mark(Rule::Wrap, column, from, to, zone)
}

fn cast_and_mark(
    rule: Rule,
    column: &Column,
    from: &DataType,
    to: &DataType,
    zone: &TimeZone,
) -> Result<(Column, Vec<u8>)> {
    let mut caster = Caster { zone, rule, failed: Some(vec![0; column.len()]) };
    Ok((caster.convert(&column.flatten(), from, to)?, caster.failed.unwrap_or_default()))
}

/// Converts, and marks the rows whose value the new type cannot hold exactly.
pub fn cast_exactly(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<(Column, Vec<u8>)> {
    let (converted, mut failed) = cast_and_mark(Rule::Nearest, column, from, to, zone)?;
    if !from.base().is_string()
        && !to.base().is_string()
        && from.base() != to.base()
        && *from.base() != DataType::Nothing
    {
        // By this rule a decimal comes back as the very float that it was made from.
        let (back, _) = cast_and_mark(Rule::Fit, &converted, to, from, zone)?;
        let flipped = flipped_signs(&column.flatten(), &converted.flatten());
        for (row, failed) in failed.iter_mut().enumerate().filter(|(row, _)| !column.is_null(*row)) {
            *failed |= u8::from(flipped[row] || back.compare(row, column, row).is_ne());
        }
        times::mark_moved((column, from), (&converted, to), zone, &mut failed)?;
    }
    Ok((converted, failed))
}

/// The rows in which a number has wrapped round to the other sign, which converting it back would hide.
fn flipped_signs(before: &Column, after: &Column) -> Vec<bool> {
    match (before.split_nulls().1, after.split_nulls().1) {
        (Column::Array(before), Column::Array(after)) => {
            let elements = flipped_signs(&before.values, &after.values);
            before.ranges().map(|range| elements[range].contains(&true)).collect()
        }
        (Column::Tuple(before), Column::Tuple(after)) => {
            let fields: Vec<_> = before.fields.iter().zip(&after.fields).map(|(a, b)| flipped_signs(a, b)).collect();
            (0..before.rows).map(|row| fields.iter().any(|field| field[row])).collect()
        }
        (old, new) => match old.to_numbers::<f64>().ok().zip(new.to_numbers::<f64>().ok()) {
            Some((old, new)) => {
                (0..old.len()).map(|row| !before.is_null(row) && (old[row] < 0.0) != (new[row] < 0.0)).collect()
            }
            None => vec![false; before.len()],
        },
    }
}

/// A FixedString's value without its trailing zero bytes.
pub fn unpadded(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// In a cast, as in ClickHouse, a decimal may have all the digits that its width holds.
fn at_full_width(data_type: &DataType) -> DataType {
    if let DataType::Decimal { precision, scale } = *data_type {
        return DataType::Decimal { precision: DataType::full_precision(precision), scale };
    }
    data_type.clone()
}

fn impossible(from: &DataType, to: &DataType) -> Error {
    error!(CANNOT_CONVERT_TYPE, "Cannot convert {from} to {to}")
}

struct Caster<'a> {
    zone: &'a TimeZone,
    rule: Rule,
    /// If present, bad rows are marked here instead of failing the cast.
    failed: Option<Vec<u8>>,
}

impl Caster<'_> {
    /// Marks a row that cannot be converted, or fails the whole cast.
    fn fail(&mut self, row: usize, error: impl FnOnce() -> Error) -> Result<()> {
        let Some(failed) = &mut self.failed else { return Err(error()) };
        failed[row] = 1;
        Ok(())
    }

    /// Takes a flat column.
    fn convert(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use TypeKind::*;
        let (from, to) = (from.plain(), to.plain());

        // These rules hold whatever the other type is.
        if from == to {
            return Ok(column.clone());
        }
        if from.kind() == Nothing || to.kind() == Nothing {
            return Ok(Column::defaults(to, column.len()).flatten());
        }
        if from.is_dynamic() && !to.is_dynamic() {
            return self.dynamic(column, to);
        }
        if from.is_nullable() || to.is_nullable() {
            return self.nullable(column, from, to);
        }
        if let (FixedString { width: 16 }, Ipv6) | (Ipv6, FixedString { width: 16 }) = (from.kind(), to.kind()) {
            return Ok(column.clone());
        }
        if let FixedString { .. } = from.kind() {
            let text = Column::Str(column.strings()?.iter().map(unpadded).collect());
            return self.convert(&text, &DataType::String, to);
        }
        if from.kind() == String && !matches!(to.kind(), State | Dynamic) {
            return self.parse(column, to);
        }

        match to.kind() {
            String => self.print(column, from),
            FixedString { .. } => self.through_text(column, from, to),
            Json | Dynamic => self.through_json(column, from, to),
            Composite if from.kind() == Json => self.through_json(column, from, to),
            Ipv4 | Ipv6 => self.address(column, from, to),
            _ if from.is_address() => self.address(column, from, to),
            Unsigned if (from, to) == (&DataType::Uuid, &DataType::UInt128) => self.address(column, from, to),
            Uuid if *from == DataType::UInt128 => self.address(column, from, to),
            Enum(new) if from.enum_values().is_some_and(|old| !old.agrees_with(new)) => {
                self.through_text(column, from, to)
            }
            Bool
            | Unsigned
            | Signed
            | Float
            | Decimal { .. }
            | Date
            | DateTime
            | DateTime64 { .. }
            | Enum(_)
            | Interval => self.numeric(column, from, to),
            Composite => self.composite(column, from, to),
            State => self.state(column, from, to),
            Nothing | Uuid | Wrapper => Err(impossible(from, to)),
        }
    }

    fn print(&self, column: &Column, from: &DataType) -> Result<Column> {
        if from.kind() == TypeKind::State {
            return Ok(column.clone());
        }
        let printer = Printer::new(from, self.zone);
        strings(column.len(), |row, out| {
            printer.print(column, row, Style::Plain, out);
            Ok(())
        })
    }

    fn through_text(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        let text = self.print(column, from)?;
        self.parse(&text, to)
    }

    fn numeric(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        if !is_numeric(from) {
            return Err(impossible(from, to));
        }
        match self.rule {
            Rule::Nearest if from.is_decimal() && to.is_float() => self.fit_numbers(column, from, to),
            Rule::Wrap | Rule::Nearest => self.numbers(column, from, to),
            Rule::Fit | Rule::Store => self.fit_numbers(column, from, to),
        }
    }

    /// To an Array, a Map or a Tuple.
    fn composite(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use DataType::{Array, Map, Tuple};
        if let (Array(_) | Map(..), Array(_) | Map(..)) = (from, to) {
            return self.elements(column, from, to);
        }
        if let (Tuple(sources), Tuple(targets)) = (from, to)
            && sources.len() == targets.len()
        {
            return self.members(column, sources, targets);
        }

        // An array of keys and one of values make a Map.
        if let (Tuple(sources), Map(key, value)) = (from, to)
            && let [keys, values] = sources.as_slice()
        {
            let fields = column.fields()?;
            let keys = self.convert(&fields[0], &keys.data_type, &DataType::array((**key).clone()))?;
            let values = self.convert(&fields[1], &values.data_type, &DataType::array((**value).clone()))?;
            return zip(&[keys, values]);
        }
        Err(impossible(from, to))
    }

    /// To an AggregateFunction, from another or from the bytes of its states.
    fn state(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use DataType::{AggregateFunction, String};
        if let (AggregateFunction(old), AggregateFunction(new)) = (from, to) {
            return self.states(column, old, new);
        }
        if let (String, AggregateFunction(signature)) = (from, to) {
            tally_aggregates::resolve(signature)?.deserialize(column)?;
            return Ok(column.clone());
        }
        Err(impossible(from, to))
    }

    /// Members go by name if every target's name is among the sources, and otherwise by position.
    fn members(&mut self, column: &Column, sources: &[TupleField], targets: &[TupleField]) -> Result<Column> {
        let by_name =
            |target: &TupleField| sources.iter().position(|source| source.name.is_some() && source.name == target.name);
        let named_order: Option<Vec<usize>> = targets.iter().map(by_name).collect();
        let order = named_order.unwrap_or_else(|| (0..targets.len()).collect());

        let fields = column.fields()?;
        let mut converted = Vec::new();
        for (index, target) in order.into_iter().zip(targets) {
            converted.push(self.convert(&fields[index], &sources[index].data_type, &target.data_type)?);
        }
        Ok(Column::tuple(converted, column.len()))
    }

    fn nullable(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        let (nulls, values) = column.split_nulls();
        let nulls = nulls.map_or(vec![0; column.len()], |nulls| nulls.to_vec());
        let (rule, zone) = (self.rule, self.zone);
        let (converted, failed) = cast_and_mark(rule, values, from.base(), to.base(), zone)?;

        // Text that does not parse becomes NULL where there is a NULL to become, but a table loses no number so.
        let forgives_text =
            to.is_nullable() && from.base().is_string() && self.failed.is_none() && to.base().enum_values().is_none();
        let is_lost_number = |row: usize| {
            rule.refuses()
                && to.base().is_number()
                && values.value(row).as_str().is_some_and(|text| text.parse().is_ok_and(f64::is_finite))
        };

        for row in 0..nulls.len() {
            if nulls[row] != 0 && !to.is_nullable() {
                self.fail(row, || {
                    error!(CANNOT_INSERT_NULL_IN_ORDINARY_COLUMN, "Cannot convert NULL to {to}, which is not Nullable")
                })?;
            } else if nulls[row] == 0 && failed[row] != 0 && (!forgives_text || is_lost_number(row)) {
                self.fail(row, || {
                    let alone = cast_by(rule, &values.slice(row..row + 1), from.base(), to.base(), zone);
                    alone.err().unwrap_or_else(|| Error::internal("a cast failed only once"))
                })?;
            }
        }
        Ok(if to.is_nullable() { Column::nullable(failed, Column::nullable(nulls, converted)) } else { converted })
    }

    /// Brings the states of a function over one type to those over another, such as a sum of another scale.
    fn states(&mut self, column: &Column, from: &AggregateSignature, to: &AggregateSignature) -> Result<Column> {
        let (source, target) = (tally_aggregates::resolve(from)?, tally_aggregates::resolve(to)?);
        let is_same_function = source.name.without_conditions() == target.name.without_conditions();
        if !is_same_function || source.state_type == target.state_type {
            target.deserialize(column)?;
            return Ok(column.clone());
        }
        let states = self.convert(&source.deserialize(column)?, &source.state_type, &target.state_type)?;
        Ok(target.serialize(&states))
    }

    fn parse(&mut self, column: &Column, to: &DataType) -> Result<Column> {
        // Padding to a FixedString, or with typed paths, may take far more memory than the text did.
        let padded_bytes = match to {
            DataType::Json(json) => json.default_text().len(),
            _ => to.fixed_width().filter(|_| to.is_string()).unwrap_or(0),
        };
        check_size(column.len() as u128 * padded_bytes as u128)?;

        let reader = match self.rule {
            Rule::Wrap | Rule::Nearest => Reader::new(&at_full_width(to), self.zone),
            Rule::Fit | Rule::Store => Reader::new(to, self.zone),
        };

        let mut out = ColumnBuilder::new(to);
        for (row, text) in column.strings()?.iter().enumerate() {
            if reader.read(text, &mut out).is_none() {
                self.fail(row, || reader.refusal(text))?;
                out.truncate(row);
                reader.push_default(&mut out);
            } else if self.rule.refuses() {
                self.fit_text(row, text, to)?;
            }
        }
        Ok(out.finish())
    }

    fn elements(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        let array = column.arrays()?;
        let element = |data_type: &DataType| data_type.element().unwrap_or(DataType::Nothing);
        let failed = self.failed.as_ref().map(|_| vec![0; array.values.len()]);
        let mut inner = Caster { zone: self.zone, rule: self.rule, failed };
        let values = inner.convert(&array.values, &element(from), &element(to))?;

        // One bad element fails its whole array.
        if let Some((bad_rows, bad_elements)) = self.failed.as_mut().zip(inner.failed) {
            for (is_bad, range) in bad_rows.iter_mut().zip(array.ranges()) {
                *is_bad |= u8::from(bad_elements[range].contains(&1));
            }
        }
        Ok(Column::array(array.offsets.clone(), values))
    }
}
