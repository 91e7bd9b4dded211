//! What a definition's constraints must be like. Inserts enforce them, in `insert::constraints`.

use std::collections::BTreeSet;

use tally_sql::ast::Create;
use tally_types::{Result, Schema, bail};

use super::{Binder, field_of};
use crate::syntax::has_subquery;

pub(super) fn check(binder: &impl Binder, create: &Create) -> Result<()> {
    let fields: Schema = create.columns.iter().map(field_of).collect();
    let mut names = BTreeSet::new();

    for constraint in &create.constraints {
        let name = &constraint.name;
        if !names.insert(name) {
            bail!(INCORRECT_QUERY, "The constraint {name} is declared twice");
        }

        // The tables of a subquery need to exist only when rows are inserted.
        if constraint.is_checked && !has_subquery(&constraint.condition) {
            binder.bind(&constraint.condition, &fields).map_err(|error| error.context(format!("Constraint {name}")))?;
        }
    }
    Ok(())
}
