//! Each function that is declared monotonic is so.

use std::collections::BTreeSet;

use tally_exec::Evaluator;
use tally_exec::stored_keys::described;
use tally_functions::{Rise, monotonic_functions, rise};
use tally_plan::Expr;
use tally_types::{Block, Column, DataType, Settings, Value};

use crate::samples::Sampler;

#[test]
fn what_is_declared_monotonic_never_falls() {
    let mut checked = BTreeSet::new();
    for seed in crate::seeds() {
        let mut sampler = Sampler::new(seed);
        let subject = Expr::column(0, sampler.data_type());
        let mut values: Vec<Value> = (0..60).map(|_| sampler.value(&subject.data_type)).collect();
        values.retain(|value| !value.is_null());
        values.sort();

        for (name, argument) in monotonic_functions() {
            let Some(call) = sampler.call_with_constants(name, argument, &subject) else { continue };
            let args = described(call.as_call().unwrap().1);
            if let Some(rise) = rise(name, &args, &call.data_type, call.zone()) {
                check(&call, &rise, &subject.data_type, &values, seed);
                checked.insert(name);
            }
        }
    }

    // A claim that never holds would pass unseen.
    if crate::seeds().count() >= 300 {
        let declared = monotonic_functions().into_iter().map(|(name, _)| name);
        assert_eq!(checked, declared.collect());
    }
}

/// `values` are sorted.
fn check(call: &Expr, rise: &Rise, data_type: &DataType, values: &[Value], seed: u64) {
    let mut evaluator = Evaluator::new(std::slice::from_ref(call), &Settings::default()).unwrap();
    let mut evaluate = |values: &[Value]| {
        let results = evaluator.evaluate(&Block::from_columns(vec![Column::from_values(data_type, values)])).ok()?;
        Some(results[0].values().collect::<Vec<Value>>())
    };

    // A value on which the call fails has no result to be out of order.
    let alone = |value: &Value| Some((value.clone(), evaluate(std::slice::from_ref(value))?.remove(0)));
    let (values, results): (Vec<Value>, Vec<Value>) = values.iter().filter_map(alone).unzip();
    for (values, results) in values.windows(2).zip(results.windows(2)) {
        let is_excepted = rise
            .except
            .as_ref()
            .is_some_and(|span| values[0] <= Value::from(*span.end()) && values[1] >= Value::from(*span.start()));
        assert!(is_excepted || results[0] <= results[1], "seed {seed}: {values:?} give {results:?} in {call:?}");
    }

    // Many close values take another path than one does, and the ends of granules are tested apart from their rows.
    let repeated = |values: &[Value]| [values; 8].concat();
    assert!(evaluate(&repeated(&values)) == Some(repeated(&results)), "seed {seed}: a batch differs in {call:?}");
}
