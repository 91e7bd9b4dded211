//! Functions that users define in SQL.
//!
//! A call is replaced by the function's body before its statement runs. So planners and shards never meet one, and what
//! a table or a view stores is the body, which a later DROP FUNCTION leaves alone.

use std::collections::BTreeSet;

use tally_cluster::{Catalog, Change};
use tally_sql::ast::{Expr, FunctionDecl, Query, Rewriter, Statement};
use tally_types::{Error, Result, bail};
use twox_hash::XxHash3_64;

use crate::catalog::check_name;
use crate::syntax::{any_node, names_in};

/// Starts the name of a catalog property that holds a CREATE FUNCTION statement. It is stored.
const FUNCTION_PREFIX: &str = "function.";
/// As deep as the parser lets a statement be.
const MOST_DEPTH: usize = 500;
/// Bounds functions that each call the one before several times.
const MOST_EXPANDED_BYTES: usize = 4 << 20;

/// The name and the CREATE statement of each function.
pub(crate) fn all(catalog: &Catalog) -> impl Iterator<Item = (&str, &str)> {
    let properties = catalog.properties.iter();
    properties.filter_map(|(key, statement)| Some((key.strip_prefix(FUNCTION_PREFIX)?, statement.as_str())))
}

fn property_of(name: &str) -> String {
    format!("{FUNCTION_PREFIX}{name}")
}

fn is_built_in(name: &str) -> bool {
    let mut forms = tally_planner::FORMS.iter().flat_map(|form| form.names.split(' '));
    let mut windows = tally_planner::WINDOW_FUNCTIONS.iter().flat_map(|function| function.names);

    tally_functions::volatility(name).is_some()
        || tally_aggregates::is_aggregate(name)
        || forms.any(|known| known.eq_ignore_ascii_case(name))
        || windows.any(|known| known.eq_ignore_ascii_case(name))
}

/// The changes of CREATE FUNCTION.
pub(crate) fn create(
    catalog: &Catalog,
    function: &FunctionDecl,
    or_replace: bool,
    if_not_exists: bool,
) -> Result<Vec<Change>> {
    let FunctionDecl { name, parameters, body } = function;
    check_name(name)?;
    if is_built_in(name) {
        bail!(FUNCTION_ALREADY_EXISTS, "{name} is a built-in function");
    }
    if parameters.iter().collect::<BTreeSet<_>>().len() < parameters.len() {
        bail!(BAD_ARGUMENTS, "The parameters of {name} need different names");
    }

    // As in ClickHouse, only this plain recursion is refused here. Any other fails when it is called.
    let calls_itself = |node: &Expr| node.as_call().is_some_and(|(called, _)| called == name);
    if body.children().iter().any(|part| any_node(part, &calls_itself)) {
        bail!(CANNOT_CREATE_RECURSIVE_FUNCTION, "The function {name} cannot call itself");
    }

    if catalog.properties.contains_key(&property_of(name)) && !or_replace {
        if if_not_exists {
            return Ok(Vec::new());
        }
        bail!(FUNCTION_ALREADY_EXISTS, "The function {name} already exists: CREATE OR REPLACE FUNCTION changes it");
    }

    let statement = function.to_string();
    read(&statement)?;
    Ok(vec![Change::SetProperty { name: property_of(name), value: Some(statement) }])
}

/// The changes of DROP FUNCTION.
pub(crate) fn remove(catalog: &Catalog, name: &str, if_exists: bool) -> Result<Vec<Change>> {
    if catalog.properties.contains_key(&property_of(name)) {
        return Ok(vec![Change::SetProperty { name: property_of(name), value: None }]);
    }
    if is_built_in(name) {
        bail!(CANNOT_DROP_FUNCTION, "{name} is a built-in function");
    }
    if !if_exists {
        bail!(UNKNOWN_FUNCTION, "The function {name} does not exist");
    }
    Ok(Vec::new())
}

fn read(statement: &str) -> Result<FunctionDecl> {
    match tally_sql::parse(statement.as_bytes())?.statement {
        Statement::CreateFunction { function, .. } => Ok(function),
        _ => Err(Error::internal("a stored function is no CREATE FUNCTION")),
    }
}

/// Replaces the calls in a statement.
pub(crate) fn expand(catalog: &Catalog, statement: &mut Statement) -> Result<()> {
    Expander::new(catalog).map_or(Ok(()), |mut expander| statement.rewrite_parts(&mut expander))
}

/// Replaces the calls in an expression that lies outside its statement's tree, as those of VALUES do.
pub(crate) fn expanded(catalog: &Catalog, mut expr: Expr) -> Result<Expr> {
    if let Some(mut expander) = Expander::new(catalog) {
        expander.expr(&mut expr)?;
    }
    Ok(expr)
}

struct Expander<'a> {
    catalog: &'a Catalog,
    /// The functions whose bodies are being expanded, outermost first.
    calling: Vec<String>,
    depth: usize,
    /// The length, as text, of all that has been written into the statement.
    added_bytes: usize,
}

impl<'a> Expander<'a> {
    /// None if there are no functions.
    fn new(catalog: &'a Catalog) -> Option<Self> {
        all(catalog).next().map(|_| Expander { catalog, calling: Vec::new(), depth: 0, added_bytes: 0 })
    }

    fn deeper(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.depth > MOST_DEPTH && !self.calling.is_empty() {
            bail!(TOO_DEEP_RECURSION, "With its functions expanded, the statement nests too deeply");
        }
        self.depth += 1;
        let outcome = step(self);
        self.depth -= 1;
        outcome
    }

    /// Replaces `call` if it is to a user's function. Its arguments are expanded already.
    fn replace_call(&mut self, call: &mut Expr) -> Result<()> {
        let Expr::Call { name, parameters, args } = &*call else { return Ok(()) };
        let Some(statement) = self.catalog.properties.get(&property_of(name)) else { return Ok(()) };
        let mut function = read(statement)?;

        if self.calling.contains(name) {
            bail!(UNSUPPORTED_METHOD, "The function {name} leads back to itself");
        }
        if !parameters.is_empty() || args.len() != function.parameters.len() {
            bail!(BAD_ARGUMENTS, "Call {name} as {name}({})", function.parameters.join(", "));
        }

        let mut substitution = Substitution::new(&function, args, &mut self.added_bytes);
        substitution.charge(statement.len())?;
        substitution.expr(&mut function.body)?;
        *call = function.body;

        self.calling.push(function.name);
        let outcome = self.deeper(|expander| expander.expr(call));
        self.calling.pop();
        outcome
    }
}

impl Rewriter for Expander<'_> {
    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        self.deeper(|expander| expr.rewrite_parts(expander))?;
        self.replace_call(expr)
    }

    /// A result keeps the name that it was written with.
    fn result(&mut self, column: &mut Expr) -> Result<()> {
        if matches!(column, Expr::Alias(..) | Expr::Star { .. }) {
            return self.expr(column);
        }

        let name = column.column_name();
        let bytes_before = self.added_bytes;
        self.expr(column)?;
        if self.added_bytes > bytes_before {
            *column = Expr::Alias(Box::new(column.clone()), name);
        }
        Ok(())
    }

    fn query(&mut self, query: &mut Query) -> Result<()> {
        self.deeper(|expander| query.rewrite_parts(expander))
    }
}

/// Writes one call's arguments into a body, so that no name of the one takes on a meaning from the other.
struct Substitution<'a> {
    /// What names stand for, innermost last.
    meanings: Vec<(String, Meaning)>,
    names_in_arguments: BTreeSet<String>,
    /// Ends the names that the body introduces. Equal calls get equal ones, and so stay equal.
    suffix: String,
    is_in_subquery: bool,
    added_bytes: &'a mut usize,
}

enum Meaning {
    Argument(Expr),
    /// An alias, or a lambda's parameter, under the name that it now has.
    Local(String),
}

impl<'a> Substitution<'a> {
    fn new(function: &FunctionDecl, args: &[Expr], added_bytes: &'a mut usize) -> Self {
        let call = Expr::call(&function.name, args.to_vec());
        let suffix = format!("_{:x}", XxHash3_64::oneshot(call.to_string().as_bytes()));

        let mut meanings = Vec::new();
        let mut waiting = vec![&function.body];
        while let Some(node) = waiting.pop() {
            if let Expr::Alias(_, alias) = node {
                meanings.push((alias.clone(), Meaning::Local(format!("{alias}{suffix}"))));
            }
            waiting.extend(node.children());
        }
        meanings.extend(function.parameters.iter().cloned().zip(args.iter().cloned().map(Meaning::Argument)));

        let first_part = |name: String| name.split('.').next().unwrap_or_default().to_string();
        let names_in_arguments = names_in(&call).into_iter().map(first_part).collect();
        Substitution { meanings, names_in_arguments, suffix, is_in_subquery: false, added_bytes }
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        *self.added_bytes += bytes;
        if *self.added_bytes > MOST_EXPANDED_BYTES {
            bail!(TOO_BIG_AST, "The statement's functions expand to more than {MOST_EXPANDED_BYTES} bytes");
        }
        Ok(())
    }

    /// What takes the place of a name, if the function gives it a meaning.
    fn replacement(&mut self, parts: &[String]) -> Result<Option<Expr>> {
        let mut value = match self.meanings.iter().rfind(|(name, _)| *name == parts[0]) {
            None => return Ok(None),
            Some((_, Meaning::Local(name))) => Expr::name(name),
            // There, a column of the subquery's own tables could be taken for the caller's.
            Some((name, Meaning::Argument(argument))) if self.is_in_subquery && !names_in(argument).is_empty() => {
                bail!(NOT_IMPLEMENTED, "A subquery reads the parameter {name}, so {argument} must be a constant");
            }
            Some((_, Meaning::Argument(argument))) => argument.clone(),
        };
        self.charge(value.to_string().len())?;

        for member in &parts[1..] {
            match &mut value {
                Expr::Name(path) => path.push(member.clone()),
                _ => value = Expr::call("tupleElement", vec![value, Expr::string(member.as_str())]),
            }
        }
        Ok(Some(value))
    }
}

impl Rewriter for Substitution<'_> {
    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        let outer_count = self.meanings.len();
        match expr {
            Expr::Name(parts) => {
                if let Some(value) = self.replacement(parts)? {
                    *expr = value;
                }
                return Ok(());
            }
            Expr::Alias(_, alias) if !self.is_in_subquery => alias.push_str(&self.suffix),
            Expr::Lambda { parameters, .. } => {
                for parameter in parameters {
                    let written = parameter.clone();
                    if self.names_in_arguments.contains(&written) {
                        parameter.push_str(&self.suffix);
                    }
                    self.meanings.push((written, Meaning::Local(parameter.clone())));
                }
            }
            _ => {}
        }

        expr.rewrite_parts(self)?;
        self.meanings.truncate(outer_count);
        Ok(())
    }

    fn query(&mut self, query: &mut Query) -> Result<()> {
        let was_in_subquery = std::mem::replace(&mut self.is_in_subquery, true);
        query.rewrite_parts(self)?;
        self.is_in_subquery = was_in_subquery;
        Ok(())
    }
}
