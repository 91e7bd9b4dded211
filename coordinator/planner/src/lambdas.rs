//! Binding the calls of higher-order functions, whose first argument is a lambda.

use std::ops::Range;

use tally_plan::{Expr, ExprKind, Placeholder};
use tally_sql::ast;
use tally_types::{DataType, Result, bail, error};

use crate::binder::Binder;
use crate::calls::{is_small, position_of, reads_nothing};
use crate::forms::{Special, special};

impl Binder<'_, '_> {
    pub fn higher_order(
        &mut self,
        name: &str,
        parameters: &[String],
        body: &ast::Expr,
        args: &[ast::Expr],
    ) -> Result<Expr> {
        let needs_source = match special(name) {
            Some(Special::ArrayFold) => return self.fold_arrays(parameters, body, args),
            Some(Special::ArrayMap) => return Ok(self.map_arrays(name, parameters, body, args)?.0),
            _ => tally_functions::takes_lambda(name)
                .ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "Function {name} takes no lambda"))?,
        };

        let (results, source) = self.map_arrays(name, parameters, body, args)?;
        self.function(name, [results].into_iter().chain(source.filter(|_| needs_source)).collect())
    }

    /// The array of the lambda's results, and the first array that it runs over.
    fn map_arrays(
        &mut self,
        name: &str,
        parameters: &[String],
        body: &ast::Expr,
        arrays: &[ast::Expr],
    ) -> Result<(Expr, Option<Expr>)> {
        let arrays = self.bind_all(arrays)?;
        let own_parameters = self.parameters.len()..self.parameters.len() + arrays.len();
        let elements = element_placeholders(name, &arrays, own_parameters.start)?;

        let values = self.spread(elements, parameters.len())?;
        let mut body = self.apply(parameters, values, body)?;
        let mut captures = Vec::new();
        capture(&mut body, &own_parameters, &mut captures);

        let source = arrays.first().cloned();
        let data_type = DataType::array(body.data_type.clone());
        let kind = ExprKind::MapArrays { arrays, captures, body: Box::new(body) };
        Ok((self.folded_if_constant(Expr { kind, data_type }), source))
    }

    /// Several parameters over one array take the members of its tuples, such as a map's key and value.
    fn spread(&self, elements: Vec<Expr>, parameters: usize) -> Result<Vec<Expr>> {
        let [tuple] = elements.as_slice() else { return Ok(elements) };
        if parameters < 2 || !matches!(&tuple.data_type, DataType::Tuple(members) if members.len() == parameters) {
            return Ok(elements);
        }

        let member =
            |number| self.function("tupleElement", vec![tuple.clone(), Expr::literal(number, DataType::UInt64)]);
        (1..=parameters as u64).map(member).collect()
    }

    /// `arrayFold((accumulator, element, ...) -> body, array, ..., initial)`.
    fn fold_arrays(&mut self, parameters: &[String], body: &ast::Expr, args: &[ast::Expr]) -> Result<Expr> {
        let mut arrays = self.bind_all(args)?;
        let Some(initial) = arrays.pop().filter(|_| !arrays.is_empty()) else {
            return Err(fold_misuse(args.len() + 1));
        };
        if parameters.len() != args.len() {
            return Err(fold_misuse(args.len() + 1));
        }

        // The accumulator comes first among the lambda's parameters, and after the elements among its body's columns.
        let data_type = initial.data_type.plain().clone();
        let own_parameters = self.parameters.len()..self.parameters.len() + args.len();
        let mut values = element_placeholders("arrayFold", &arrays, own_parameters.start)?;
        values.insert(0, Expr::placeholder(Placeholder::LambdaParameter(own_parameters.end - 1), data_type.clone()));

        let mut body = self.apply(parameters, values, body)?;
        if body.data_type.deeply_plain() != data_type.deeply_plain() {
            bail!(
                TYPE_MISMATCH,
                "The lambda of arrayFold gives {}, but the accumulator is {data_type}: cast one to the other",
                body.data_type
            );
        }

        let mut captures = Vec::new();
        capture(&mut body, &own_parameters, &mut captures);
        captures.insert(0, initial);
        let kind = ExprKind::FoldArrays { arrays, captures, body: Box::new(body) };
        Ok(self.folded_if_constant(Expr { kind, data_type }))
    }

    fn folded_if_constant(&self, mut expr: Expr) -> Expr {
        if reads_nothing(&expr)
            && crate::optimize::is_stable(&expr)
            && let Some(folded) = self.context.evaluate(&expr).ok().filter(is_small)
        {
            expr.kind = ExprKind::Literal(folded.value(0));
        }
        expr
    }
}

/// The error for a call of `arrayFold` that has this many arguments, and not the right ones.
pub fn fold_misuse(arguments: usize) -> tally_types::Error {
    let message =
        "Call it as arrayFold((accumulator, x, ...) -> result, a, ..., initial), with a parameter for each array";
    if arguments < 3 {
        error!(TOO_FEW_ARGUMENTS_FOR_FUNCTION, "{message}")
    } else {
        error!(ILLEGAL_TYPE_OF_ARGUMENT, "{message}")
    }
}

/// What stands for an element of each array. They are numbered from `first`.
fn element_placeholders(name: &str, arrays: &[Expr], first: usize) -> Result<Vec<Expr>> {
    let mut elements = Vec::new();
    for (array, number) in arrays.iter().zip(first..) {
        let Some(element) = array.data_type.element() else {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "{name} needs arrays, not {}", array.data_type);
        };
        elements.push(Expr::placeholder(Placeholder::LambdaParameter(number), element));
    }
    Ok(elements)
}

/// Numbers the columns of a lambda's body. What does not depend on its own parameters is computed outside, once for
/// each row.
pub fn capture(expr: &mut Expr, own: &Range<usize>, captures: &mut Vec<Expr>) {
    let own_position = |placeholder| match placeholder {
        Placeholder::LambdaParameter(number) if own.contains(&number) => Some(number - own.start),
        _ => None,
    };

    if let Some(position) = expr.as_placeholder().and_then(own_position) {
        expr.kind = ExprKind::Column(position);
    } else if expr.has_placeholder(&|placeholder| own_position(placeholder).is_some()) {
        for operand in expr.operands_mut() {
            capture(operand, own, captures);
        }
    } else if !reads_nothing(expr) {
        expr.kind = ExprKind::Column(own.len() + position_of(captures, expr.clone()));
    }
}
