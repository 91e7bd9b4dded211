//! GROUP BY: its keys and sets, and rewriting the later clauses over its output.

use tally_plan::{Expr, ExprKind};
use tally_sql::ast::{self, Grouping};
use tally_types::{DataType, Result, Value, bail, error};

use crate::binder::{AGGREGATES, Binder, GROUPING_SET, PARAMETERS, UNFOLDED};
use crate::calls::{has_aggregate, position_of};

const MAX_CUBE_KEYS: usize = 12;

#[derive(Default)]
pub struct Groups {
    pub keys: Vec<Expr>,
    pub sets: Vec<Vec<usize>>,
    /// Whether GROUPING SETS listed the sets.
    pub are_listed: bool,
}

/// The largest parts of an expression that do not aggregate.
fn plain_parts(expr: &Expr, parts: &mut Vec<Expr>) {
    if has_aggregate(expr) {
        expr.operands().for_each(|operand| plain_parts(operand, parts));
    } else if expr.as_literal().is_none() {
        position_of(parts, expr.clone());
    }
}

impl Binder<'_, '_> {
    /// A key of GROUP BY, ORDER BY or LIMIT BY, where a number names a result column.
    pub fn positional(&mut self, expr: &ast::Expr, results: &[Expr]) -> Result<Vec<Expr>> {
        let ast::Expr::Literal(ast::Literal::Int(number)) = expr else {
            return self.bind_all(std::slice::from_ref(expr));
        };
        if !self.context.settings.enable_positional_arguments {
            return self.bind_all(std::slice::from_ref(expr));
        }
        let position = usize::try_from(if *number < 0 { results.len() as i128 + number } else { number - 1 }).ok();
        let found = position.and_then(|position| results.get(position));
        Ok(vec![
            found
                .ok_or_else(|| {
                    error!(BAD_ARGUMENTS, "Position {number} is beyond the {} result columns", results.len())
                })?
                .clone(),
        ])
    }

    pub fn groups(&mut self, select: &ast::Select, results: &[Expr]) -> Result<Groups> {
        let (mut keys, mut listed) = (Vec::new(), Vec::new());
        for item in &select.group_by {
            let spread =
                select.grouping == Grouping::Sets || select.group_by.len() == 1 && select.grouping != Grouping::Plain;
            let mut set = Vec::new();
            for member in if spread { item.members() } else { std::slice::from_ref(item) } {
                for key in self.positional(member, results)? {
                    // The members of a tuple are keys too, so that the query may select them.
                    let members = key
                        .as_call()
                        .filter(|call| call.0 == "tuple" && !call.1.is_empty())
                        .map(|call| call.1.to_vec());
                    set.extend(members.unwrap_or(vec![key]).into_iter().map(|key| position_of(&mut keys, key)));
                }
            }
            listed.push(set);
        }
        if select.grouping == Grouping::All {
            results.iter().for_each(|result| plain_parts(result, &mut keys));
        }
        if keys.iter().any(has_aggregate) {
            bail!(ILLEGAL_AGGREGATION, "GROUP BY cannot hold an aggregate function");
        }
        let count = keys.len();
        let sets = match select.grouping {
            Grouping::Plain | Grouping::All => Vec::new(),
            Grouping::Sets => listed,
            Grouping::Rollup => (0..=count).rev().map(|kept| (0..kept).collect()).collect(),
            Grouping::Cube if count > MAX_CUBE_KEYS => bail!(BAD_ARGUMENTS, "CUBE takes at most {MAX_CUBE_KEYS} keys"),
            Grouping::Cube => (0..1usize << count)
                .rev()
                .map(|bits| (0..count).filter(|key| bits >> (count - 1 - key) & 1 == 1).collect())
                .collect(),
        };
        Ok(Groups { keys, sets, are_listed: select.grouping == Grouping::Sets })
    }

    /// Rewrites an expression over the rows as one over the groups.
    pub fn lift(&mut self, expr: &mut Expr, groups: &Groups) -> Result<()> {
        if let Some(key) = groups.keys.iter().position(|key| key == expr).filter(|_| expr.as_literal().is_none()) {
            expr.kind = ExprKind::Column(key);
            return Ok(());
        }
        if let Some(("grouping", [_, args @ ..])) = expr.as_call() {
            *expr = self.grouping(args, groups)?;
            return Ok(());
        }
        match expr.as_column() {
            None => return expr.operands_mut().try_for_each(|operand| self.lift(operand, groups)),
            Some(number @ AGGREGATES..UNFOLDED) => {
                expr.kind = ExprKind::Column(groups.keys.len() + number - AGGREGATES)
            }
            Some(number @ UNFOLDED..PARAMETERS) => {
                let mut array = self.unfolded[number - UNFOLDED].clone();
                self.lift(&mut array, groups)?;
                *expr = self.unfold(array)?;
            }
            Some(_) => {
                let name =
                    self.scope.columns.iter().find(|column| column.value == *expr).map_or("?", |column| &column.name);
                bail!(NOT_AN_AGGREGATE, "Column {name} is neither in GROUP BY nor inside an aggregate function");
            }
        }
        Ok(())
    }

    /// `grouping(a, b)` has a bit set for each argument that the row's set leaves out.
    fn grouping(&mut self, args: &[Expr], groups: &Groups) -> Result<Expr> {
        let key = |arg: &Expr| {
            groups
                .keys
                .iter()
                .position(|key| key == arg)
                .ok_or_else(|| error!(BAD_ARGUMENTS, "GROUPING takes keys of GROUP BY"))
        };
        let keys = args.iter().map(key).collect::<Result<Vec<_>>>()?;
        if groups.sets.is_empty() {
            return Ok(Expr::literal(0, DataType::UInt64));
        }
        let bits =
            |set: &Vec<usize>| Value::from(keys.iter().fold(0, |bits, key| bits << 1 | u64::from(!set.contains(key))));
        let by_set =
            Expr::literal(Value::Array(groups.sets.iter().map(bits).collect()), DataType::array(DataType::UInt64));
        let set = Expr::column(groups.keys.len() + self.aggregates.len(), DataType::UInt64);
        self.function(
            "arrayElement",
            vec![by_set, self.function("plus", vec![set, Expr::literal(1, DataType::UInt8)])?],
        )
    }
}

pub fn uses_grouping(expr: &Expr) -> bool {
    expr.columns().contains(&GROUPING_SET)
}
