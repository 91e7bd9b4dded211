//! Binding calls: scalar, aggregate and higher-order functions, and the few that only the planner knows.

use tally_functions::{Arg, Example};
use tally_plan::{AggregateCall, Expr, ExprKind};
use tally_sql::ast;
use tally_types::{AggregateSignature, Column, DataType, Result, bail, error};

use crate::binder::{AGGREGATES, Binder, GROUPING_SET, PARAMETERS, UNFOLDED};

/// A function that only the planner knows.
pub struct Form {
    /// Its names, with spaces between them.
    pub names: &'static str,
    pub signature: &'static str,
    /// What it gives, as Markdown.
    pub description: &'static str,
    pub example: Example,
}

/// The functions that only the planner knows.
pub const FORMS: &[Form] = &[
    Form {
        names: "in notIn globalIn globalNotIn",
        signature: "(x, set)",
        description: "`x [GLOBAL] [NOT] IN set`.",
        example: Example { expression: "2 IN (1, 2)", result: "1" },
    },
    Form {
        names: "exists",
        signature: "(query)",
        description: "Whether the subquery has a row.",
        example: Example { expression: "exists(SELECT 1 FROM numbers(0))", result: "0" },
    },
    Form {
        names: "arrayMap",
        signature: "(lambda, a, ...)",
        description: "The lambda's result for each element.",
        example: Example { expression: "arrayMap(x -> x * 2, [1, 2])", result: "[2,4]" },
    },
    Form {
        names: "arrayJoin unnest",
        signature: "(a)",
        description: "One row for each element.",
        example: Example { expression: "sum(arrayJoin([1, 2, 3]))", result: "6" },
    },
    Form {
        names: "untuple",
        signature: "(t)",
        description: "Each member as a column or an argument of its own.",
        example: Example { expression: "plus(untuple((1, 2)))", result: "3" },
    },
    Form {
        names: "grouping",
        signature: "(key, ...)",
        description: "A bit for each key that the row's grouping set leaves out.",
        example: Example {
            expression: "grouping(number) AS g FROM numbers(1) GROUP BY ROLLUP(number) ORDER BY g DESC LIMIT 1",
            result: "1",
        },
    },
    Form {
        names: CURRENT_DATABASE,
        signature: "()",
        description: "The current database.",
        example: Example { expression: "currentDatabase()", result: "default" },
    },
    Form {
        names: CURRENT_USER,
        signature: "()",
        description: "The user who runs the statement.",
        example: Example { expression: "currentUser()", result: "default" },
    },
];

const CURRENT_DATABASE: &str = "currentDatabase current_database current_schema database schema";
const CURRENT_USER: &str = "currentUser current_user user";

/// Whether the function's result depends on who calls it.
pub fn gives_the_user(function: &str) -> bool {
    CURRENT_USER.split(' ').any(|known| known.eq_ignore_ascii_case(function))
}

/// The position of `item`, which is added if it is new.
pub fn position_of<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

/// A tuple of tuples can double in size with each subquery, so a type counts towards the limit on nodes.
fn inner_types(data_type: &DataType, depth: usize) -> Result<usize> {
    if depth > DataType::MAX_DEPTH {
        bail!(TOO_DEEP_RECURSION, "A type may nest at most {} levels deep", DataType::MAX_DEPTH);
    }
    data_type.members().into_iter().map(|member| Ok(1 + inner_types(member, depth + 1)?)).sum()
}

/// Whether a constant is worth writing into the plan, which is copied and sent to the shards.
fn is_small(constant: &Column) -> bool {
    constant.value_byte_size() <= 32 << 20
}

pub fn has_aggregate(expr: &Expr) -> bool {
    expr.columns().iter().any(|column| (AGGREGATES..UNFOLDED).contains(column))
}

impl Binder<'_, '_> {
    pub fn call(&mut self, name: &str, parameters: &[ast::Expr], args: &[ast::Expr]) -> Result<Expr> {
        if tally_aggregates::is_aggregate(name) {
            return self.aggregate(name, parameters, args);
        }
        if !parameters.is_empty() {
            bail!(UNKNOWN_AGGREGATE_FUNCTION, "{name} is given parameters, but is not an aggregate function");
        }
        if let Some(ast::Expr::Lambda { parameters, body }) = self.alias(name) {
            let values = self.bind_all(args)?;
            return self.apply(&parameters, values, &body);
        }
        if let Some(ast::Expr::Lambda { parameters, body }) = args.first().and_then(|first| self.lambda(first)) {
            return self.higher_order(name, &parameters, &body, &args[1..]);
        }
        match (name, args) {
            ("in" | "notIn" | "globalIn" | "globalNotIn", [left, right]) => {
                self.membership(left, right, name.ends_with("otIn"), name.starts_with("global"))
            }
            ("arrayJoin" | "unnest", [array]) => {
                let array = self.bind(array)?;
                self.unfold(array)
            }
            (_, []) if CURRENT_DATABASE.split(' ').any(|known| known.eq_ignore_ascii_case(name)) => {
                Ok(Expr::literal(self.context.catalog.current_database(), DataType::String))
            }
            (_, []) if gives_the_user(name) => Ok(Expr::literal(self.context.catalog.current_user(), DataType::String)),
            ("grouping" | "GROUPING", [_, ..]) => {
                let set = Expr::column(GROUPING_SET, DataType::UInt64);
                Ok(Expr::call("grouping", [vec![set], self.bind_all(args)?].concat(), DataType::UInt64))
            }
            (_, [ast::Expr::Subquery(query)]) if name.eq_ignore_ascii_case("exists") => self.exists(query),
            // A branch that a constant rules out may name columns that do not exist.
            ("if", [condition, then, otherwise]) => {
                let [condition, then, otherwise] = [condition, then, otherwise].map(|arg| self.bind(arg));
                let condition = condition?;
                match (
                    condition.as_literal().map(|value| value.as_f64().is_some_and(|number| number != 0.0)),
                    then,
                    otherwise,
                ) {
                    (Some(true), Ok(taken), Err(_)) | (Some(false), Err(_), Ok(taken)) => Ok(taken),
                    (_, then, otherwise) => self.function(name, vec![condition, then?, otherwise?]),
                }
            }
            (_, []) => self.nullary(name),
            _ => self.scalar_call(name, args),
        }
    }

    /// A call without arguments, which has one value throughout a statement.
    pub fn nullary(&self, name: &str) -> Result<Expr> {
        let name = tally_functions::spelling(name);
        let fresh = self.function(name, Vec::new())?;

        // An instant is the same everywhere, while `today()` in a view of another zone may be another day.
        let is_instant = matches!(fresh.data_type, DataType::DateTime(_));
        let key = (name.to_string(), (!is_instant).then(|| self.context.zone().clone()));
        Ok(self.context.shared.nullary.borrow_mut().entry(key).or_insert(fresh).clone())
    }

    /// A scalar function, folded if its arguments are constants. A fold that fails is left for the rows that reach it.
    pub fn function(&self, name: &str, args: Vec<Expr>) -> Result<Expr> {
        let described: Vec<Arg> = args
            .iter()
            .map(|arg| Arg { data_type: arg.data_type.clone(), constant: arg.as_literal().cloned() })
            .collect();
        let (name, function) =
            (tally_functions::spelling(name), tally_functions::resolve(name, &described, &self.context.settings)?);
        let result_type = function.result_type().clone();
        self.context.count_nodes(inner_types(&result_type, 0)?)?;
        let constant = |arg: &Arg| match &arg.constant {
            Some(value) => Some(Column::constant(&arg.data_type, value, 1)),
            None => function.reads_only_types().then(|| Column::defaults(&arg.data_type, 1)),
        };
        let unfolds = args.iter().any(|arg| arg.columns().range(UNFOLDED..PARAMETERS).next().is_some());
        let constants = described
            .iter()
            .map(constant)
            .collect::<Option<Vec<_>>>()
            .filter(|_| function.is_deterministic() && !unfolds);
        Ok(match constants.and_then(|constants| function.call(&constants, 1).ok()).filter(is_small) {
            Some(folded) => Expr::literal(folded.value(0), result_type),
            None => Expr::call(name, args, result_type).in_zone(self.context.zone()),
        })
    }

    pub fn unfold(&mut self, array: Expr) -> Result<Expr> {
        let element = array
            .data_type
            .element()
            .ok_or_else(|| error!(TYPE_MISMATCH, "arrayJoin needs an array, not {}", array.data_type))?;
        if array.columns().range(PARAMETERS..GROUPING_SET).next().is_some() {
            bail!(BAD_ARGUMENTS, "arrayJoin cannot unfold a lambda's parameter");
        }
        Ok(Expr::column(UNFOLDED + position_of(&mut self.unfolded, array), element))
    }

    fn aggregate(&mut self, name: &str, parameters: &[ast::Expr], args: &[ast::Expr]) -> Result<Expr> {
        let counts_rows = (name.eq_ignore_ascii_case("count") || name == "countState") && args == [ast::Expr::star()];
        let mut args = self.bind_all(if counts_rows { &[] } else { args })?;
        if args.iter().any(|arg| has_aggregate(arg) || arg.columns().range(PARAMETERS..).next().is_some()) {
            bail!(
                ILLEGAL_AGGREGATION,
                "The arguments of {name} cannot hold another aggregate function or a lambda's parameter"
            );
        }
        if name.eq_ignore_ascii_case("count")
            && matches!(args.as_slice(), [only] if !only.data_type.is_nullable() && only.as_column().is_some_and(|at| at < AGGREGATES))
        {
            args.clear();
        }
        let parameters = self
            .bind_all(parameters)?
            .into_iter()
            .map(|parameter| Ok(self.context.value_of(parameter)?.0))
            .collect::<Result<_>>()?;
        let arguments = args.iter().map(|arg| arg.data_type.clone()).collect();
        let function = tally_aggregates::resolve(&AggregateSignature { name: name.into(), parameters, arguments })?;
        let call =
            AggregateCall { signature: (*function.signature).clone(), args, result_type: function.result_type.clone() };
        Ok(Expr::column(AGGREGATES + position_of(&mut self.aggregates, call), function.result_type))
    }

    fn lambda(&self, expr: &ast::Expr) -> Option<ast::Expr> {
        match expr {
            ast::Expr::Lambda { .. } => Some(expr.clone()),
            ast::Expr::Alias(inner, _) => self.lambda(inner),
            ast::Expr::Name(parts) => {
                self.alias(&parts[0]).filter(|aliased| matches!(aliased, ast::Expr::Lambda { .. }))
            }
            _ => None,
        }
    }

    pub fn apply(&mut self, parameters: &[String], values: Vec<Expr>, body: &ast::Expr) -> Result<Expr> {
        if parameters.len() != values.len() {
            bail!(
                NUMBER_OF_ARGUMENTS_DOESNT_MATCH,
                "A lambda of {} parameters is given {} arguments",
                parameters.len(),
                values.len()
            );
        }
        let outer = self.parameters.len();
        self.parameters.extend(parameters.iter().cloned().zip(values));
        // The parameters may be large, and each use copies one.
        let body =
            self.bind(body).and_then(|body| self.context.count_nodes(crate::optimize::size(&body)).map(|()| body));
        self.parameters.truncate(outer);
        body
    }

    fn higher_order(
        &mut self,
        name: &str,
        parameters: &[String],
        body: &ast::Expr,
        arrays: &[ast::Expr],
    ) -> Result<Expr> {
        let needs_source = if name == "arrayMap" { Some(false) } else { tally_functions::takes_lambda(name) };
        let needs_source =
            needs_source.ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "Function {name} takes no lambda"))?;
        let (arrays, first) = (self.bind_all(arrays)?, PARAMETERS + self.parameters.len());
        let element = |(array, number): (&Expr, usize)| {
            let element = array
                .data_type
                .element()
                .ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "{name} needs arrays, not {}", array.data_type))?;
            Ok(Expr::column(number, element))
        };
        let mut body = self.apply(parameters, arrays.iter().zip(first..).map(element).collect::<Result<_>>()?, body)?;
        let mut captures = Vec::new();
        capture(&mut body, &(first..first + arrays.len()), &mut captures);
        let (source, data_type) =
            (arrays.first().cloned().filter(|_| needs_source), DataType::array(body.data_type.clone()));
        let mut mapped = Expr { kind: ExprKind::MapArrays { arrays, captures, body: Box::new(body) }, data_type };
        if mapped.columns().is_empty() && crate::optimize::is_stable(&mapped) {
            let folded = tally_exec::Evaluator::new(std::slice::from_ref(&mapped), &self.context.settings);
            if let Ok(columns) =
                folded.and_then(|mut evaluator| evaluator.evaluate(&tally_types::Block::new(Vec::new(), 1)))
                && is_small(&columns[0])
            {
                mapped.kind = ExprKind::Literal(columns[0].value(0));
            }
        }
        if name == "arrayMap" { Ok(mapped) } else { self.function(name, [mapped].into_iter().chain(source).collect()) }
    }
}

/// Renumbers a lambda's body. What does not depend on its own parameters is computed outside, once for each row.
fn capture(expr: &mut Expr, own: &std::ops::Range<usize>, captures: &mut Vec<Expr>) {
    let columns = expr.columns();
    match expr.as_column() {
        Some(number) if own.contains(&number) => expr.kind = ExprKind::Column(number - own.start),
        _ if !columns.is_empty() && columns.range(own.clone()).next().is_none() => {
            expr.kind = ExprKind::Column(own.len() + position_of(captures, expr.clone()));
        }
        _ => expr.operands_mut().for_each(|operand| capture(operand, own, captures)),
    }
}
