//! The dictionaries whose rows a binding needs, because it must have a lookup's value as a constant.
//!
//! They are asked for as [stages](crate::stages) are. Other lookups stay unloaded until their plan runs, so that to
//! define a view or a default loads nothing.

use std::collections::HashMap;
use std::sync::Arc;

use tally_plan::dictionary::Dictionary;
use tally_plan::{Contents, Expr, TableId};
use tally_types::Result;

use crate::scope::Context;

/// What earlier passes asked for.
pub type LoadedDictionaries = HashMap<TableId, Result<Arc<Dictionary>>>;

impl Context<'_> {
    /// The expression with the rows of its dictionaries. If one has yet to be loaded, this pass is not the last.
    pub fn with_dictionaries(&self, expr: &Expr) -> Result<Expr> {
        let mut expr = expr.clone();
        expr.visit_lookups(&mut |lookup| {
            let Some(loaded) = self.memo.dictionaries.get(&lookup.table) else {
                self.shared.wanted_dictionaries.borrow_mut().insert(lookup.table);
                return Err(self.shared.stages.block());
            };
            lookup.contents = Contents::Inline(loaded.clone()?);
            Ok(())
        })?;
        Ok(expr)
    }
}
