//! Finding a value in each row's JSON text, by the keys and positions that a call lists.

use tally_types::json::{Member, Node};
use tally_types::{Buffer, Column, ColumnBuilder, DataType, Result};

use crate::call::{Bound, Call, bound, check_size};
use crate::operands::{Strings, integers_or};

/// How a key in the call is compared with those in the text.
#[derive(Clone, Copy)]
pub(super) enum Keys {
    Exact,
    AnyCase,
}

enum Step<'a> {
    Key(Strings<'a>),
    Position(Buffer<i128>),
}

impl Step<'_> {
    fn follow<'t>(&self, from: Node<'t>, row: usize, keys: Keys) -> Option<Member<'t>> {
        match (self, keys) {
            (Step::Key(wanted), Keys::Exact) => from.member(wanted.get(row)),
            (Step::Key(wanted), Keys::AnyCase) => from
                .members()
                .find(|member| from.is_object() && member.key.text().eq_ignore_ascii_case(wanted.get(row))),
            (Step::Position(positions), _) => {
                // Positions count from 1, or from the end if they are negative.
                let position = positions[row];
                let index = if position < 0 { from.members().count() as i128 + position } else { position - 1 };
                from.members().nth(usize::try_from(index).ok()?)
            }
        }
    }
}

/// Gives `kernel` the first argument as a String. It may also be a FixedString, or of the type JSON.
pub(super) fn over_text(call: &Call, kernel: Bound) -> Bound {
    call.require(call.type_of(0).is_string() || matches!(call.type_of(0), DataType::Json(_)))?;
    let mut types = call.types();
    types[0] = DataType::String;
    call.with_casts(types, kernel)
}

/// A function of the value that the arguments after the first lead to, but for the last `trailing` of them.
///
/// `push` adds one row to the result. It is given `None` if the text is not valid or has no such value.
pub(super) fn of_member(
    call: &Call,
    keys: Keys,
    trailing: usize,
    result: DataType,
    push: impl Fn(Option<Member>, &mut ColumnBuilder) + Send + Sync + 'static,
) -> Bound {
    let mut is_key = Vec::new();
    for arg in &call.args[1..call.args.len() - trailing] {
        call.require(arg.data_type.is_string() || arg.data_type.is_integer())?;
        is_key.push(arg.data_type.is_string());
    }

    over_text(call, bound(result.clone(), move |args, rows| each_row(args, rows, &is_key, keys, &result, &push)))
}

fn each_row(
    args: &[Column],
    rows: usize,
    is_key: &[bool],
    keys: Keys,
    result: &DataType,
    push: &dyn Fn(Option<Member>, &mut ColumnBuilder),
) -> Result<Column> {
    let texts = Strings::of(&args[0])?;
    let mut steps = Vec::new();
    for (index, &is_key) in (1..).zip(is_key) {
        steps.push(if is_key {
            Step::Key(Strings::of(&args[index])?)
        } else {
            Step::Position(integers_or(args, index, 0)?)
        });
    }

    let mut out = ColumnBuilder::new(result);
    out.reserve(rows);
    for row in 0..rows {
        let mut found = Node::parse(texts.get(row)).map(|value| Member { key: Node(&[]), value });
        for step in &steps {
            found = found.and_then(|member| step.follow(member.value, row, keys));
        }
        push(found, &mut out);
        check_size(out.byte_size() as u128)?;
    }
    Ok(out.finish())
}
