//! The conditions of ASOF JOIN: equalities, and one comparison that becomes the last key.

use tally_functions::{Comparison, Predicate, predicate};
use tally_plan::{Expr, Join, JoinKind, Nearest, Strictness};
use tally_types::{Result, bail};

use super::keys::key_of_sides;

/// Turns an ordinary join into an ASOF one. After USING, its last key is already the time.
pub fn make_asof(join: &mut Join, has_using: bool, left_width: usize) -> Result<()> {
    if !matches!(join.kind, JoinKind::Inner | JoinKind::Left) {
        bail!(NOT_IMPLEMENTED, "An ASOF join is INNER or LEFT");
    }

    let mut nearest = has_using.then_some(Nearest { is_later: false, may_equal: true });
    let residual = join.residual.take();
    for condition in residual.iter().flat_map(Expr::conjuncts) {
        if condition.columns().iter().all(|&column| column >= left_width) {
            let mut own = condition.clone();
            own.renumber(&|column| column - left_width);
            *join.right = std::mem::take(&mut *join.right).filter(own);
        } else if nearest.is_none() {
            nearest = Some(add_time_key(join, condition, left_width)?);
        } else {
            bail!(INVALID_JOIN_ON_EXPRESSION, "An ASOF join compares one thing of each side, and equates the others");
        }
    }

    let (Some(nearest), Some(time)) = (nearest, join.keys.last()) else {
        bail!(INVALID_JOIN_ON_EXPRESSION, "An ASOF join needs one of <, <=, > and >= between its two sides");
    };
    let time_type = time.left.data_type.base();
    if !time_type.is_number() && !time_type.is_date_or_time() {
        bail!(BAD_TYPE_OF_FIELD, "An ASOF join compares numbers, dates or times, and not {time_type}");
    }
    join.strictness = Strictness::Asof(nearest);
    Ok(())
}

fn add_time_key(join: &mut Join, condition: &Expr, left_width: usize) -> Result<Nearest> {
    if let Some((name, [a, b])) = condition.as_call()
        && let Some(Predicate::Comparison(written)) = predicate(name)
    {
        for (left, comparison, right) in [(a, written, b), (b, written.mirrored(), a)] {
            let nearest = match comparison {
                Comparison::Greater => Nearest { is_later: false, may_equal: false },
                Comparison::GreaterOrEquals => Nearest { is_later: false, may_equal: true },
                Comparison::Less => Nearest { is_later: true, may_equal: false },
                Comparison::LessOrEquals => Nearest { is_later: true, may_equal: true },
                Comparison::Equals | Comparison::NotEquals => break,
            };
            if let Some(key) = key_of_sides(left, right, false, left_width, condition.zone()) {
                join.keys.push(key);
                return Ok(nearest);
            }
        }
    }
    bail!(INVALID_JOIN_ON_EXPRESSION, "An ASOF join takes equalities, and one of <, <=, > and >= between its two sides")
}
