//! ADD and DROP CONSTRAINT. As in ClickHouse, the rows that are stored already are not checked.

use tally_sql::ast::{ConstraintDecl, Create};
use tally_types::{Result, bail};

use crate::catalog::CatalogView;

pub(super) fn add(
    catalog: &CatalogView,
    create: &mut Create,
    constraint: &ConstraintDecl,
    if_not_exists: bool,
) -> Result<()> {
    if create.constraints.iter().any(|known| known.name == constraint.name) {
        if if_not_exists {
            return Ok(());
        }
        bail!(ILLEGAL_COLUMN, "Table {} already has a constraint {}", create.name, constraint.name);
    }

    let mut constraint = constraint.clone();
    catalog.qualify_expr(&mut constraint.condition);
    create.constraints.push(constraint);
    Ok(())
}

pub(super) fn remove(create: &mut Create, name: &str, if_exists: bool) -> Result<()> {
    let count_before = create.constraints.len();
    create.constraints.retain(|constraint| constraint.name != name);
    if create.constraints.len() == count_before && !if_exists {
        bail!(BAD_ARGUMENTS, "Table {} has no constraint {name}", create.name);
    }
    Ok(())
}
