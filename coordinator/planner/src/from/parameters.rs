//! Parameterised views: `view(name = value, ...)`.

use std::collections::BTreeMap;

use tally_sql::ast::{self, Literal, Rewriter};
use tally_types::text::{Style, print_value};
use tally_types::{DataType, Result, TimeZone, Value, bail};

use crate::binder::Binder;
use crate::scope::Context;
use crate::{Source, Table};

/// A view, with the values of the arguments written into its query.
pub fn view_with_arguments(name: &ast::TableName, args: &[ast::Expr], reader: &Context) -> Result<Table> {
    let mut view = reader.table(name)?;
    let Source::View { query, .. } = &mut view.source else {
        bail!(UNKNOWN_FUNCTION, "{name} is neither a table function nor a view, so it takes no arguments");
    };

    let mut arguments = Arguments { by_name: BTreeMap::new(), reader };
    for arg in args {
        let Some((parameter, value)) = arg.as_named_argument() else {
            bail!(UNKNOWN_QUERY_PARAMETER, "The arguments of a view have names: write {name}(parameter = {arg})");
        };
        arguments.by_name.insert(parameter, value);
    }

    arguments.query(query)?;
    Ok(view)
}

/// Replaces the parameters that have arguments. The others are left to the statement's own parameters.
struct Arguments<'c, 'a> {
    by_name: BTreeMap<&'c str, &'c ast::Expr>,
    /// Arguments mean what they do where they are written, and not what they would inside the view.
    reader: &'c Context<'a>,
}

impl Arguments<'_, '_> {
    fn value_of(&self, expr: &ast::Expr) -> Result<Value> {
        let mut binder = Binder::for_constants(self.reader);
        binder.declare(expr)?;
        Ok(self.reader.value_of(binder.bind(expr)?)?.0)
    }
}

impl Rewriter for Arguments<'_, '_> {
    fn expr(&mut self, expr: &mut ast::Expr) -> Result<()> {
        let ast::Expr::Parameter(name, data_type) = expr else { return expr.rewrite_parts(self) };
        let Some(&argument) = self.by_name.get(name.as_str()) else { return Ok(()) };

        let value = self.value_of(&cast(argument.clone(), data_type));
        let value = value.map_err(|problem| problem.context(format!("Parameter {name}")))?;
        *expr = spelled(value, data_type);
        Ok(())
    }

    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        query.rewrite_parts(self)
    }
}

fn cast(value: ast::Expr, data_type: &DataType) -> ast::Expr {
    ast::Expr::call("CAST", vec![value, ast::Expr::string(data_type.to_string())])
}

/// An expression that gives this value and this type.
fn spelled(value: Value, data_type: &DataType) -> ast::Expr {
    let literal = match value {
        Value::Null => return cast(ast::Expr::Literal(Literal::Null), data_type),
        Value::Str(bytes) if data_type.base().is_string() => ast::Expr::string(bytes),
        other => ast::Expr::string(print_value(&other, data_type, Style::Plain)),
    };

    // A time was printed in UTC, and the view may have another zone.
    let exact = match data_type.base() {
        DataType::DateTime(None) => cast(literal, &DataType::DateTime(Some(TimeZone::UTC))),
        DataType::DateTime64(scale, None) => cast(literal, &DataType::DateTime64(*scale, Some(TimeZone::UTC))),
        _ => literal,
    };
    cast(exact, data_type)
}
