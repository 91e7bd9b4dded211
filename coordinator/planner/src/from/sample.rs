//! SAMPLE, as a condition on the table's sampling key.

use tally_plan::{Aggregate, AggregateCall, AggregateStage, Expr, Plan, Scan};
use tally_sql::ast::Ratio;
use tally_types::{AggregateSignature, DataType, Result};

use crate::Planned;
use crate::scope::Context;
use crate::stages::{StageRows, rows_of};

/// The condition for `SAMPLE size OFFSET offset`, if it leaves any row out. A size above 1 is a number of rows.
pub fn condition(scan: &Scan, key: &Expr, size: Ratio, offset: Ratio, context: &Context) -> Result<Option<Expr>> {
    let share = if size.0 > size.1 { Ratio(size.0 / size.1, count_rows(scan, context)?.max(1)) } else { size };
    Ok(key_range(key, share, offset))
}

fn count_rows(scan: &Scan, context: &Context) -> Result<u64> {
    let stage = context.stage(format!("COUNT {} {}", scan.table.id, scan.is_final), &|| {
        let signature = AggregateSignature { name: "count".into(), parameters: Vec::new(), arguments: Vec::new() };
        let plan = Plan::Aggregate(Aggregate {
            input: Box::new(Plan::Scan(scan.clone())),
            keys: Vec::new(),
            calls: vec![AggregateCall { signature, args: Vec::new(), result_type: DataType::UInt64 }],
            stage: AggregateStage::Whole,
            grouping_sets: Vec::new(),
            empty_set_has_row: false,
            having: None,
            with_totals: false,
            keys_made_nullable: Vec::new(),
        });
        Ok(Planned { plan, schema: Vec::new() })
    })?;

    match stage.rows {
        // Under `empty_result_for_aggregation_by_empty_set`, an empty table gives no row.
        StageRows::Known(blocks) => Ok(rows_of(&blocks).first().and_then(|row| row[0].as_u64()).unwrap_or(0)),
        StageRows::Unknown(_) => Err(context.shared.stages.block()),
    }
}

/// The condition that keeps a share of the sampling key's range. It is the same on every shard and table.
fn key_range(key: &Expr, size: Ratio, offset: Ratio) -> Option<Expr> {
    let values = u128::from(key.data_type.base().integer_range()?.end().narrow::<u64>()?) + 1;
    if size.0 == 0 || size.0 >= size.1 {
        return None;
    }

    let share = |ratio: Ratio| {
        (values * u128::from(ratio.0) / u128::from(ratio.1), values * u128::from(ratio.0) % u128::from(ratio.1))
    };
    let ((start, start_rest), (length, length_rest)) = (share(offset), share(size));
    let carry = start_rest * u128::from(size.1) / u128::from(offset.1) + length_rest >= u128::from(size.1);

    let bound = |name: &str, value: u128| {
        Expr::call(
            name,
            vec![key.clone(), Expr::literal(value.min(values) as i128, DataType::Decimal { precision: 38, scale: 0 })],
            DataType::UInt8,
        )
    };
    Expr::conjunction(vec![
        bound("greaterOrEquals", start),
        bound("less", start.saturating_add(length + u128::from(carry))),
    ])
}
