//! Binding calls: scalar, aggregate and higher-order functions, and the few that only the planner knows.

use tally_functions::{Arg, PassedOn, Volatility};
use tally_plan::{AggregateCall, Expr, Placeholder};
use tally_sql::ast;
use tally_types::{AggregateSignature, Code, Column, DataType, Result, Settings, Value, bail, error};

use crate::binder::{Binder, has_aggregate, has_array_join, has_lambda_parameter, uses_grouping};
use crate::dictionaries::lookup_function;
use crate::exact::stands_for_several;
use crate::forms::{Special, counts_rows, ignores_star, special};
use crate::stages::awaits_stage;
use crate::window_functions::window_function;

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
pub fn is_small(constant: &Column) -> bool {
    constant.value_byte_size() <= 32 << 20
}

pub fn reads_nothing(expr: &Expr) -> bool {
    expr.columns().is_empty() && expr.placeholders().is_empty()
}

/// The aggregate function that a name stands for under these settings.
fn aggregate_meant(written: &str, settings: &Settings) -> String {
    let chosen = &settings.count_distinct_implementation;
    let name = if written.eq_ignore_ascii_case("countDistinct") { chosen } else { written };

    let gives_null = settings.aggregate_functions_null_for_empty
        && tally_aggregates::Name::parse(name).is_some_and(|parsed| parsed.is_null_for_empty_in_sql());
    if gives_null { format!("{name}OrNull") } else { name.into() }
}

impl Binder<'_, '_> {
    pub fn call(&mut self, name: &str, parameters: &[ast::Expr], args: &[ast::Expr]) -> Result<Expr> {
        if tally_aggregates::is_aggregate(name) {
            return self.aggregate(&aggregate_meant(name, &self.context.settings), parameters, args);
        }
        if !parameters.is_empty() {
            bail!(UNKNOWN_AGGREGATE_FUNCTION, "{name} is given parameters, but is not an aggregate function");
        }
        if let Some(ast::Expr::Lambda { parameters, body }) = self.named_lambda(name) {
            return self.call_lambda(&parameters, args, &body);
        }
        if let Some((function, demanded)) = lookup_function(name) {
            return self.lookup_call(function, demanded, args);
        }
        if window_function(name).is_some() {
            bail!(BAD_ARGUMENTS, "{name} is a window function: write OVER (...) after it");
        }
        if let Some(ast::Expr::Lambda { parameters, body }) = args.first().and_then(|first| self.lambda(first)) {
            return self.higher_order(name, &parameters, &body, &args[1..]);
        }

        match (special(name), args) {
            (Some(Special::In { negated, global }), [left, right]) => self.membership(left, right, negated, global),
            (Some(Special::Exists), [ast::Expr::Subquery(query)]) => self.exists(query),
            (Some(Special::ArrayJoin), [_]) => match <[Expr; 1]>::try_from(self.bind_all(args)?) {
                Ok([array]) => self.unfold(array),
                Err(all) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{name} takes one array, not {}", all.len()),
            },
            (Some(Special::ArrayFold), _) => Err(crate::lambdas::fold_misuse(args.len())),
            (Some(Special::Grouping), [_, ..]) => {
                let set = Expr::placeholder(Placeholder::GroupingSet, DataType::UInt64);
                Ok(Expr::call("grouping", [vec![set], self.bind_all(args)?].concat(), DataType::UInt64))
            }
            (Some(Special::CurrentDatabase), []) => {
                Ok(Expr::literal(self.context.catalog.current_database(), DataType::String))
            }
            (Some(Special::CurrentUser), []) => {
                Ok(Expr::literal(self.context.catalog.current_user(), DataType::String))
            }
            (_, []) => self.nullary(name),
            (_, [value, target]) if self.context.settings.cast_keep_nullable && name.eq_ignore_ascii_case("CAST") => {
                self.cast_keeping_null(name, value, target)
            }
            (_, [condition, then, otherwise])
                if tally_functions::passed_on(name) == PassedOn::IfBranches && !args.iter().any(stands_for_several) =>
            {
                self.choice(name, condition, then, otherwise)
            }
            _ => self.scalar_call(name, args),
        }
    }

    /// The type is settled here, so that the bound CAST means the same wherever it runs.
    fn cast_keeping_null(&mut self, name: &str, value: &ast::Expr, target: &ast::Expr) -> Result<Expr> {
        let bound = self.bind(value)?;
        if bound.data_type.is_nullable()
            && let Some(type_name) = self.bind(target)?.as_literal().and_then(Value::as_str)
        {
            let nullable = DataType::parse(type_name)?.nullable();
            return self.function(name, vec![bound, Expr::literal(nullable.to_string(), DataType::String)]);
        }
        self.scalar_call(name, &[value.clone(), target.clone()])
    }

    /// A branch that a constant condition rules out may name columns that do not exist.
    fn choice(&mut self, name: &str, condition: &ast::Expr, then: &ast::Expr, otherwise: &ast::Expr) -> Result<Expr> {
        let condition = self.bind(condition)?;
        let then = self.bind(then);
        let otherwise = self.bind(otherwise);

        let holds = condition.as_literal().map(|value| value.as_f64().is_some_and(|number| number != 0.0));
        match (holds, then, otherwise) {
            (_, Ok(then), Ok(otherwise)) => self.function(name, vec![condition, then, otherwise]),
            (Some(true), Ok(taken), Err(_)) | (Some(false), Err(_), Ok(taken)) => Ok(taken),
            _ if awaits_stage(&condition) => Err(self.context.shared.stages.block()),
            (_, Err(error), _) | (_, _, Err(error)) => Err(error),
        }
    }

    /// A call without arguments, which has one value throughout a statement.
    pub fn nullary(&self, name: &str) -> Result<Expr> {
        let name = tally_functions::spelling(name);
        let fresh = self.function(name, Vec::new())?;

        // An instant is the same everywhere, while `today()` in a view of another zone may be another day.
        let is_instant = matches!(fresh.data_type, DataType::DateTime(_));
        let key = (name.to_string(), (!is_instant).then(|| self.context.zone().clone()));
        Ok(self.context.memo.nullary.borrow_mut().entry(key).or_insert(fresh).clone())
    }

    /// A scalar function, folded if its arguments are constants. A fold that fails is left for the rows that reach it.
    pub fn function(&self, name: &str, args: Vec<Expr>) -> Result<Expr> {
        let described: Vec<Arg> = args
            .iter()
            .map(|arg| Arg { data_type: arg.data_type.clone(), constant: arg.as_literal().cloned() })
            .collect();
        let function = match tally_functions::resolve(name, &described, &self.context.settings) {
            // It may be refused only because an argument is not a constant yet.
            Err(error) if error.code != Code::UNKNOWN_FUNCTION && args.iter().any(awaits_stage) => {
                return Err(self.context.shared.stages.block());
            }
            resolved => resolved?,
        };
        let result_type = function.result_type().clone();
        self.context.count_nodes(inner_types(&result_type, 0)?)?;

        let constant = |arg: &Arg| match &arg.constant {
            Some(value) => Some(Column::constant(&arg.data_type, value, 1)),
            None => function.reads_only_types().then(|| Column::defaults(&arg.data_type, 1)),
        };
        // An `arrayJoin` multiplies the rows even if nothing reads its elements.
        if function.is_deterministic()
            && !args.iter().any(has_array_join)
            && let Some(constants) = described.iter().map(constant).collect::<Option<Vec<_>>>()
            && let Some(folded) = function.call(&constants, 1).ok().filter(is_small)
        {
            let literal = Expr::literal(folded.value(0), result_type);
            if !args.is_empty()
                && literal.data_type.is_date_or_time()
                && tally_functions::volatility(name) == Some(Volatility::PerStatement)
            {
                // A statement that has `now64(3)` twice, or is bound twice, sees one moment.
                let key = (format!("{}{described:?}", tally_functions::spelling(name)), None);
                return Ok(self.context.memo.nullary.borrow_mut().entry(key).or_insert(literal).clone());
            }
            return Ok(literal);
        }
        Ok(Expr::call(tally_functions::spelling(name), args, result_type).in_zone(self.context.zone()))
    }

    /// The value as `data_type`, or an error if there is no such cast.
    pub fn converted(&self, value: Expr, data_type: &DataType) -> Result<Expr> {
        if value.data_type == *data_type {
            return Ok(value);
        }
        self.function("CAST", vec![value, Expr::literal(data_type.to_string(), DataType::String)])
    }

    /// The element of an array that `arrayJoin` unfolds into rows.
    pub fn unfold(&mut self, array: Expr) -> Result<Expr> {
        let element = array
            .data_type
            .element()
            .ok_or_else(|| error!(TYPE_MISMATCH, "arrayJoin needs an array, not {}", array.data_type))?;
        if has_lambda_parameter(&array) {
            bail!(BAD_ARGUMENTS, "arrayJoin cannot unfold a lambda's parameter");
        }
        Ok(Expr::placeholder(Placeholder::ArrayElement(position_of(&mut self.unfolded, array)), element))
    }

    fn aggregate(&mut self, name: &str, parameters: &[ast::Expr], args: &[ast::Expr]) -> Result<Expr> {
        let args = self.aggregate_arguments(name, args)?;
        self.refuse_windows(&args, "An aggregate function")?;
        if args.iter().any(|arg| has_aggregate(arg) || has_lambda_parameter(arg) || uses_grouping(arg)) {
            bail!(
                ILLEGAL_AGGREGATION,
                "The arguments of {name} cannot hold another aggregate function or a lambda's parameter"
            );
        }

        let call = self.aggregate_call(name, parameters, args)?;
        let result_type = call.result_type.clone();
        Ok(Expr::placeholder(Placeholder::Aggregate(position_of(&mut self.aggregates, call)), result_type))
    }

    pub fn aggregate_arguments(&mut self, name: &str, args: &[ast::Expr]) -> Result<Vec<Expr>> {
        self.bind_all(if ignores_star(name) && args == [ast::Expr::star()] { &[] } else { args })
    }

    /// Resolves an aggregate function, for GROUP BY or for a window.
    pub fn aggregate_call(
        &mut self,
        name: &str,
        parameters: &[ast::Expr],
        mut args: Vec<Expr>,
    ) -> Result<AggregateCall> {
        if counts_rows(name)
            && matches!(&args[..], [only] if !only.data_type.is_nullable() && only.as_column().is_some())
        {
            args.clear();
        }

        let bound = self.wanting_constants(|binder| binder.bind_all(parameters))?;
        let mut parameters = Vec::new();
        for parameter in bound {
            parameters.push(self.context.value_of(parameter)?.0);
        }

        crate::json_paths::check_dynamic_arguments(name, &args)?;
        let arguments = args.iter().map(|arg| arg.data_type.clone()).collect();
        let function = tally_aggregates::resolve(&AggregateSignature { name: name.into(), parameters, arguments })?;
        Ok(AggregateCall { signature: (*function.signature).clone(), args, result_type: function.result_type })
    }

    /// The lambda that an argument is, or names.
    fn lambda(&self, expr: &ast::Expr) -> Option<ast::Expr> {
        match expr {
            ast::Expr::Lambda { .. } => Some(expr.clone()),
            ast::Expr::Alias(inner, _) => self.lambda(inner),
            ast::Expr::Name(parts) if self.parameters.iter().all(|(name, _)| *name != parts[0]) => {
                self.named_lambda(&parts[0])
            }
            _ => None,
        }
    }

    /// The lambda that a parameter was given, or that has this alias.
    fn named_lambda(&self, name: &str) -> Option<ast::Expr> {
        match self.passed_lambdas.iter().rev().find(|(parameter, _)| parameter == name) {
            Some((_, lambda)) => Some(lambda.clone()),
            None => self.alias(name).filter(|aliased| matches!(aliased, ast::Expr::Lambda { .. })),
        }
    }

    /// Calls a lambda by its name. Its arguments may be lambdas too, which its body then calls.
    fn call_lambda(&mut self, parameters: &[String], args: &[ast::Expr], body: &ast::Expr) -> Result<Expr> {
        let mut value_parameters = Vec::new();
        let mut value_args = Vec::new();
        let mut lambdas = Vec::new();
        for (parameter, arg) in parameters.iter().zip(args) {
            if let Some(lambda) = self.lambda(arg) {
                lambdas.push((parameter.clone(), lambda));
            } else {
                value_parameters.push(parameter.clone());
                value_args.push(arg.clone());
            }
        }

        // The lists may differ in length, as when a `*` stands for several values.
        value_parameters.extend(parameters.iter().skip(args.len()).cloned());
        value_args.extend(args.iter().skip(parameters.len()).cloned());
        let values = self.bind_all(&value_args)?;

        let outer = self.passed_lambdas.len();
        self.passed_lambdas.extend(lambdas);
        let result = self.apply(&value_parameters, values, body);
        self.passed_lambdas.truncate(outer);
        result
    }

    /// Binds a lambda's body, with `values` for its parameters.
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
}
