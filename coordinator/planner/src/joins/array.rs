//! ARRAY JOIN.

use tally_plan::{Expr, Plan};
use tally_sql::ast;
use tally_types::{Result, bail};

use crate::binder::Binder;
use crate::scope::{Relation, Scope, ScopeColumn};

/// One array that the clause unfolds.
struct JoinedArray {
    /// The name that its element takes.
    name: String,
    array: Expr,
    /// Whether the element takes the place of the array's column, in `*` too.
    replaces_column: bool,
}

impl Binder<'_, '_> {
    /// Unfolds the arrays in step. With `left`, empty arrays give one row of defaults.
    pub fn array_join(&mut self, mut relation: Relation, items: &[ast::Expr], left: bool) -> Result<Relation> {
        let mut joined = Vec::new();
        for item in items {
            let replaces_column = !matches!(item, ast::Expr::Alias(..));
            for (name, array) in self.arrays_of(item, &relation.scope)? {
                joined.push(JoinedArray { name, array, replaces_column });
            }
        }
        if joined.is_empty() {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "ARRAY JOIN has no array to unfold");
        }

        // The elements follow the input's columns.
        let mut added = Vec::new();
        for (JoinedArray { name, array, replaces_column }, position) in joined.iter().zip(relation.plan.types().len()..)
        {
            let Some(element_type) = array.data_type.element() else {
                bail!(TYPE_MISMATCH, "ARRAY JOIN needs an array, not {}", array.data_type);
            };
            let element = Expr::column(position, element_type);

            let mut columns = relation.scope.columns.iter_mut();
            match columns.find(|column| *replaces_column && column.name == *name && column.value == *array) {
                Some(replaced) => replaced.value = element,
                None => added.push(ScopeColumn::hidden(name, element)),
            }
        }
        relation.scope.columns.splice(..0, added);

        let arrays = joined.into_iter().map(|joined| joined.array).collect();
        relation.plan = Plan::ArrayJoin { input: Box::new(relation.plan), arrays, left };
        Ok(relation)
    }

    /// The arrays that one item of the clause stands for, with the names of their elements.
    fn arrays_of(&mut self, item: &ast::Expr, scope: &Scope) -> Result<Vec<(String, Expr)>> {
        if let ast::Expr::Star { .. } = item {
            self.scope = scope.clone();
            return self.bind_list(std::slice::from_ref(item));
        }
        let name = item.column_name();
        let inner = if let ast::Expr::Alias(inner, _) = item { &**inner } else { item };

        // The name of a Nested structure stands for all its members.
        let mut arrays = Vec::new();
        if let ast::Expr::Name(_) = inner {
            let prefix = format!("{}.", inner.column_name());
            for column in scope.columns.iter().filter(|column| column.value.data_type.element().is_some()) {
                if let Some(member) = column.name.strip_prefix(&prefix) {
                    arrays.push((format!("{name}.{member}"), column.value.clone()));
                }
            }
        }

        if arrays.is_empty() {
            let array = self.bind_in(scope, inner)?;
            let own = scope.columns.iter().find(|column| column.value == array && matches!(item, ast::Expr::Name(_)));
            arrays.push((own.map_or(name.clone(), |column| column.name.clone()), array));
        }

        // From here on, the name means the element.
        self.aliases.remove(&name);
        Ok(arrays)
    }
}
