//! Lists of expressions, in which `*`, `COLUMNS(...)` and `untuple` stand for several, and the names that they get.

use tally_plan::Expr;
use tally_sql::ast::{self, StarStep};
use tally_types::{DataType, Result, bail};

use crate::binder::Binder;
use crate::exact::Destination;
use crate::forms::{Special, special};
use crate::scope::ScopeColumn;

/// One column that a `*` has come to.
struct Matched {
    /// What EXCEPT and REPLACE know it by.
    name: String,
    label: ast::Expr,
    value: Expr,
}

impl Binder<'_, '_> {
    pub fn bind_list(&mut self, exprs: &[ast::Expr]) -> Result<Vec<(String, Expr)>> {
        self.bind_results(exprs, Destination::None)
    }

    /// The values of a SELECT list, with their names.
    pub fn bind_results(&mut self, exprs: &[ast::Expr], destination: Destination) -> Result<Vec<(String, Expr)>> {
        let mut bound = Vec::new();
        for expr in exprs {
            if let Some(several) = self.several(expr)? {
                bound.extend(several);
                continue;
            }
            let name = self.result_name(expr);
            let value = match destination.type_of(bound.len(), &name) {
                Some(target) => self.bind_stored(expr, target)?,
                None => self.bind(expr)?,
            };
            bound.push((name, value));
        }
        Ok(bound)
    }

    pub fn bind_all(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        let mut bound = Vec::new();
        for expr in exprs {
            match self.several(expr)? {
                Some(several) => bound.extend(several.into_iter().map(|named| named.1)),
                None => bound.push(self.bind(expr)?),
            }
        }
        Ok(bound)
    }

    fn result_name(&self, expr: &ast::Expr) -> String {
        let ast::Expr::Name(parts) = expr else { return expr.column_name() };
        match self.scope.find(parts) {
            Some((column, used)) if used == parts.len() && column.name != parts.join(".") => {
                let is_plain = !self.scope.needs_qualifier(column, &self.scope.columns.iter().collect::<Vec<_>>());
                if is_plain { column.name.clone() } else { expr.column_name() }
            }
            _ => expr.column_name(),
        }
    }

    /// The named values of a `*` or an `untuple`. None for any other expression.
    fn several(&mut self, expr: &ast::Expr) -> Result<Option<Vec<(String, Expr)>>> {
        let (inner, alias) = match expr {
            ast::Expr::Alias(inner, alias) => (&**inner, Some(alias)),
            other => (other, None),
        };
        if let Some((name, [tuple])) = inner.as_call()
            && special(name) == Some(Special::Untuple)
        {
            let label = |member: String| match alias {
                Some(alias) => format!("{alias}.{member}"),
                None => format!("tupleElement({}, '{member}')", tuple.column_name()),
            };
            let tuple = self.context.descend(1, || self.bind(tuple))?;
            return Ok(Some(self.fields(&tuple)?.into_iter().map(|(name, value)| (label(name), value)).collect()));
        }

        let ast::Expr::Star { qualifier, steps } = expr else { return Ok(None) };
        let columns = self.without_replacements(|binder| binder.star(qualifier, steps))?;
        Ok(Some(columns.into_iter().map(|column| (column.label.column_name(), column.value)).collect()))
    }

    fn star(&mut self, qualifier: &[String], steps: &[StarStep]) -> Result<Vec<Matched>> {
        let mut columns = self.starred(qualifier, steps.first())?;
        self.context.count_nodes(columns.len() * steps.len().max(1))?;

        // After APPLY the results are calls, and no longer have the names of columns.
        let mut are_named = true;
        for step in steps {
            if are_named || !matches!(step, StarStep::Except { .. } | StarStep::Replace { .. }) {
                columns = self.star_step(columns, step)?;
            }
            are_named &= !matches!(step, StarStep::Apply { .. });
        }
        Ok(columns)
    }

    /// The value that `* REPLACE` gives a column, if it names that.
    pub fn replacement(&mut self, column: &str) -> Result<Option<Expr>> {
        let Some((_, value)) = self.replacements.iter().find(|(name, _)| name == column).cloned() else {
            return Ok(None);
        };
        self.without_replacements(|binder| binder.bind(&value)).map(Some)
    }

    /// Binds something in which names mean the tables' own columns.
    pub fn without_replacements<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let replacements = std::mem::take(&mut self.replacements);
        let bound = bind(self);
        self.replacements = replacements;
        bound
    }

    /// A tuple's members, with their names or numbers.
    fn fields(&self, tuple: &Expr) -> Result<Vec<(String, Expr)>> {
        let DataType::Tuple(fields) = tuple.data_type.plain() else {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "Only a tuple can be taken apart, not {}", tuple.data_type);
        };
        let names = fields.iter().zip(1..).map(|(field, number)| field.name.clone().unwrap_or(format!("{number}")));
        Ok(names.zip(self.members(tuple.clone())?).collect())
    }

    /// The columns that a `*` starts with: a table's, a tuple's members, or those that `COLUMNS` lists.
    fn starred(&mut self, qualifier: &[String], first: Option<&StarStep>) -> Result<Vec<Matched>> {
        if let Some(StarStep::Only(names)) = first {
            let named = |parts: &Vec<String>| {
                let name = ast::Expr::Name([qualifier, parts].concat());
                let label = ast::Expr::name(self.result_name(&name));
                Ok(Matched { name: parts.join("."), label, value: self.bind(&name)? })
            };
            return names.iter().map(named).collect();
        }

        let table = qualifier.join(".");
        let wanted = |column: &&ScopeColumn| match table.as_str() {
            "" => !column.hidden && !column.merged,
            _ => !column.hidden && column.qualifiers.contains(&table),
        };
        let columns: Vec<&ScopeColumn> = self.scope.columns.iter().filter(wanted).collect();
        if columns.is_empty() && !table.is_empty() {
            let tuple = self.bind(&ast::Expr::Name(qualifier.to_vec()))?;
            let member = |(name, value)| Matched { label: ast::Expr::name(format!("{table}.{name}")), name, value };
            return Ok(self.fields(&tuple)?.into_iter().map(member).collect());
        }

        let rivals: Vec<&ScopeColumn> = self.scope.columns.iter().filter(|column| !column.hidden).collect();
        let matched = |column: &&ScopeColumn| {
            let table = column.qualifiers.first().filter(|_| self.scope.needs_qualifier(column, &rivals));
            let label = ast::Expr::Name(table.into_iter().chain([&column.name]).cloned().collect());
            Matched { name: column.name.clone(), label, value: column.value.clone() }
        };
        Ok(columns.iter().map(matched).collect())
    }

    fn star_step(&mut self, mut columns: Vec<Matched>, step: &StarStep) -> Result<Vec<Matched>> {
        let required: Vec<&String> = match step {
            StarStep::Except { names, strict: true } => names.iter().collect(),
            StarStep::Replace { pairs, strict: true } => pairs.iter().map(|pair| &pair.0).collect(),
            _ => Vec::new(),
        };
        if let Some(name) = required.into_iter().find(|name| columns.iter().all(|column| column.name != **name)) {
            bail!(BAD_ARGUMENTS, "STRICT names {name}, which is not among the columns");
        }

        match step {
            StarStep::Only(_) => {}
            StarStep::Except { names, .. } => columns.retain(|column| !names.contains(&column.name)),
            StarStep::Matching(pattern) | StarStep::ExceptMatching(pattern) => {
                let text = |text: &str| Expr::literal(text, DataType::String);
                for column in std::mem::take(&mut columns) {
                    let found = self.function("match", vec![text(&column.name), text(pattern)])?;
                    let found = found.as_literal().and_then(|value| value.as_i64()) == Some(1);
                    columns.extend((found == matches!(step, StarStep::Matching(_))).then_some(column));
                }
            }
            StarStep::Replace { pairs, .. } => {
                for column in &mut columns {
                    if let Some((name, value)) = pairs.iter().find(|pair| pair.0 == column.name) {
                        column.value = self.apply(std::slice::from_ref(name), vec![column.value.clone()], value)?;
                    }
                }
            }
            StarStep::Apply { parameter, body } => {
                for column in &mut columns {
                    column.value = self.apply(std::slice::from_ref(parameter), vec![column.value.clone()], body)?;
                    let mut label = body.clone();
                    rename(&mut label, parameter, &column.label.column_name());
                    column.label = label;
                }
            }
        }
        Ok(columns)
    }
}

/// The columns that the stars of a SELECT list replace, with their new values.
pub fn replacements(results: &[ast::Expr]) -> Vec<(String, ast::Expr)> {
    let mut found = Vec::new();
    for result in results {
        let ast::Expr::Star { steps, .. } = result else { continue };
        for step in steps {
            match step {
                StarStep::Replace { pairs, .. } => found.extend(pairs.iter().cloned()),
                // Later steps work on the function's results.
                StarStep::Apply { .. } => break,
                _ => {}
            }
        }
    }
    found
}

fn rename(expr: &mut ast::Expr, from: &str, to: &str) {
    match expr {
        ast::Expr::Name(parts) if parts[0] == from => parts[0] = to.into(),
        _ => expr.children_mut().iter_mut().for_each(|child| rename(child, from, to)),
    }
}
