//! Resolves the names in expressions, and types them.
//!
//! Aggregates, `arrayJoin`s and lambda parameters have no position yet while an expression is bound, so they are
//! [`Placeholder`]s until their place in the plan is known.

use std::collections::HashMap;

use tally_plan::{AggregateCall, Expr, Placeholder};
use tally_sql::ast::{self, Literal};
use tally_types::text::{read_value, unescape};
use tally_types::{DataType, Error, Result, TupleField, Value, bail, error, suggestion};

use crate::correlation::Enclosing;
use crate::scope::{Context, MAX_DEPTH, Scope};
use crate::select::Windows;

/// Binds the expressions of one SELECT, and collects what its operators must compute for them.
#[derive(Clone)]
pub struct Binder<'c, 'a> {
    pub context: &'c Context<'a>,
    pub scope: Scope,
    pub aliases: HashMap<String, ast::Expr>,
    /// The aliases being expanded. Inside its own expression, a name means the column.
    expanding: Vec<String>,
    /// Those of the lambdas being bound, innermost last.
    pub parameters: Vec<(String, Expr)>,
    /// Those of their parameters that were given a lambda, innermost last.
    pub passed_lambdas: Vec<(String, ast::Expr)>,
    /// What `* REPLACE` makes of columns. The other clauses see the new values, but the `*` itself does not.
    pub replacements: Vec<(String, ast::Expr)>,
    /// What `Placeholder::Aggregate` numbers.
    pub aggregates: Vec<AggregateCall>,
    pub windows: Windows,
    /// The arguments of `arrayJoin`, which `Placeholder::ArrayElement` numbers.
    pub unfolded: Vec<Expr>,
    /// The scalar subqueries bound so far, which aliases may repeat many times.
    pub scalars: Vec<(ast::Query, Expr)>,
    /// Whether the query reads a Distributed table, under which a subquery of a local table is each shard's own.
    pub over_distributed: bool,
    /// Whether a value is needed while planning, so that even the subquery of an IN must be an earlier stage.
    pub wants_constants: bool,
    /// The query around this one, while the conditions that tie the two are being sought.
    pub enclosing: Option<Box<Enclosing<'c, 'a>>>,
}

pub fn has_aggregate(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| matches!(placeholder, Placeholder::Aggregate(_)))
}

pub fn has_window(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| matches!(placeholder, Placeholder::Window(_)))
}

pub fn has_array_join(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| matches!(placeholder, Placeholder::ArrayElement(_)))
}

pub fn has_lambda_parameter(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| matches!(placeholder, Placeholder::LambdaParameter(_)))
}

pub fn uses_grouping(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| placeholder == Placeholder::GroupingSet)
}

/// Whether it reads something that is neither a column of the row nor a constant, such as an aggregate.
pub fn needs_operator(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| !matches!(placeholder, Placeholder::Stage(_)))
}

impl<'c, 'a> Binder<'c, 'a> {
    pub fn new(context: &'c Context<'a>, scope: Scope) -> Self {
        Binder {
            context,
            scope,
            aliases: HashMap::new(),
            expanding: Vec::new(),
            parameters: Vec::new(),
            passed_lambdas: Vec::new(),
            replacements: Vec::new(),
            aggregates: Vec::new(),
            windows: Windows::default(),
            unfolded: Vec::new(),
            scalars: Vec::new(),
            over_distributed: false,
            wants_constants: false,
            enclosing: None,
        }
    }

    /// A binder of expressions that are bound for [`Context::value_of`].
    pub fn for_constants(context: &'c Context<'a>) -> Self {
        Binder { wants_constants: true, ..Binder::new(context, Scope::default()) }
    }

    /// Binds something for [`Context::value_of`], amid expressions over rows.
    pub fn wanting_constants<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.wants_constants, true);
        let bound = bind(self);
        self.wants_constants = before;
        bound
    }

    /// Makes the aliases inside an expression known to the whole query.
    pub fn declare(&mut self, expr: &ast::Expr) -> Result<()> {
        if let ast::Expr::Alias(inner, name) = expr
            && self.aliases.insert(name.clone(), (**inner).clone()).is_some_and(|earlier| earlier != **inner)
        {
            bail!(MULTIPLE_EXPRESSIONS_FOR_ALIAS, "The alias {name} is given to different expressions");
        }
        match expr {
            // Each lambda is a scope of its own, so two of them may use one alias.
            ast::Expr::Lambda { body, .. } => {
                let outer = std::mem::take(&mut self.aliases);
                let declared = self.declare(body);
                for (name, expr) in std::mem::replace(&mut self.aliases, outer) {
                    self.aliases.entry(name).or_insert(expr);
                }
                declared
            }
            _ => expr.children().iter().try_for_each(|child| self.declare(child)),
        }
    }

    /// Refuses at once a list whose aliases would multiply beyond the limit on nodes.
    pub fn check_expansion<'e>(&self, exprs: impl Iterator<Item = &'e ast::Expr>) -> Result<()> {
        let mut known = HashMap::new();
        self.context
            .check_nodes(exprs.map(|expr| self.expanded_size(expr, 0, &mut known)).fold(0, usize::saturating_add))
    }

    fn expanded_size(&self, expr: &ast::Expr, depth: usize, known: &mut HashMap<String, usize>) -> usize {
        match expr {
            _ if depth > MAX_DEPTH => 1,
            ast::Expr::Name(parts) => match (known.get(&parts[0]), self.aliases.get(&parts[0])) {
                (None, Some(meaning)) => {
                    known.insert(parts[0].clone(), 1);
                    let size = self.expanded_size(meaning, depth + 1, known);
                    known.insert(parts[0].clone(), size);
                    size
                }
                (size, _) => size.copied().unwrap_or(1),
            },
            _ => expr
                .children()
                .iter()
                .map(|child| self.expanded_size(child, depth + 1, known))
                .fold(1, usize::saturating_add),
        }
    }

    pub fn bind(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.context.descend(1, || match expr {
            ast::Expr::Literal(literal) => Ok(typed(literal)),
            ast::Expr::Name(parts) => self.name(parts),
            ast::Expr::Alias(inner, name) => self.expand(name, inner),
            ast::Expr::Call { name, parameters, args } => self.call(name, parameters, args),
            ast::Expr::Window(call) => self.window_call(call),
            ast::Expr::Subquery(query) => self.scalar(query),
            ast::Expr::Parameter(name, data_type) => self.parameter(name, data_type),
            ast::Expr::Star { .. } | ast::Expr::Lambda { .. } => {
                bail!(BAD_ARGUMENTS, "{expr} cannot stand where one value is needed")
            }
        })
    }

    fn expand(&mut self, alias: &str, expr: &ast::Expr) -> Result<Expr> {
        self.expanding.push(alias.into());
        let bound = self.bind(expr);
        self.expanding.pop();
        bound
    }

    /// What an alias stands for, unless it is being expanded. A column goes before an enclosing query's alias.
    pub fn alias(&self, name: &str) -> Option<ast::Expr> {
        if self.context.settings.prefer_column_name_to_alias && self.scope.find(&[name.into()]).is_some() {
            return None;
        }

        let outer = || {
            let named = |expr: &ast::Expr| {
                if let ast::Expr::Alias(inner, alias) = expr {
                    (alias == name).then(|| (**inner).clone())
                } else {
                    None
                }
            };
            self.context
                .outer_aliases
                .iter()
                .rev()
                .find_map(named)
                .filter(|_| self.scope.find(&[name.into()]).is_none())
        };
        self.aliases.get(name).cloned().or_else(outer).filter(|_| !self.expanding.iter().any(|open| open == name))
    }

    /// The first parts of a name give a value, and any others pick members of that.
    fn name(&mut self, parts: &[String]) -> Result<Expr> {
        let whole = parts.join(".");
        let Some((mut value, used)) = self.resolve(parts, &whole)? else {
            let outer = self.enclosing.as_mut().and_then(|enclosing| enclosing.resolve(parts));
            return outer.ok_or_else(|| self.unknown_column(&whole));
        };

        let mut rest = &parts[used..];
        while let [member, ..] = rest {
            let (picked, taken) = match self.json_member(&value, rest)? {
                Some(found) => found,
                None => {
                    (self.member(value, member).map_err(|_| error!(UNKNOWN_IDENTIFIER, "Unknown column {whole}"))?, 1)
                }
            };
            value = picked;
            rest = &rest[taken..];
        }
        Ok(value)
    }

    /// What the start of a name means in this query, and how many parts that takes. A lambda's parameter goes before an
    /// alias, and an alias before a column.
    fn resolve(&mut self, parts: &[String], whole: &str) -> Result<Option<(Expr, usize)>> {
        if let Some((_, value)) = self.parameters.iter().rev().find(|(name, _)| *name == parts[0]) {
            return Ok(Some((value.clone(), 1)));
        }
        if let Some(expr) = self.alias(whole) {
            return Ok(Some((self.expand(whole, &expr)?, parts.len())));
        }

        let column = self.scope.find(parts).map(|(column, used)| (column.value.clone(), used));
        if column.as_ref().is_none_or(|(_, used)| *used == 1)
            && let Some(expr) = self.alias(&parts[0])
        {
            return Ok(Some((self.expand(&parts[0], &expr)?, 1)));
        }
        if let Some((_, used)) = column
            && let Some(value) = self.replacement(&parts[..used].join("."))?
        {
            return Ok(Some((value, used)));
        }
        Ok(column.or_else(|| Some((self.structure(whole).or_else(|| self.bare_call(whole))?, parts.len()))))
    }

    fn unknown_column(&self, name: &str) -> Error {
        let known = self.scope.columns.iter().map(|column| &column.name).chain(self.aliases.keys());
        let others = known.map(String::as_str).filter(|known| *known != name);
        error!(UNKNOWN_IDENTIFIER, "Unknown column {name}{}", suggestion(name, others))
    }

    /// A subcolumn, or a member of a tuple.
    fn member(&mut self, value: Expr, member: &str) -> Result<Expr> {
        match (member, value.data_type.plain()) {
            ("size0", DataType::Array(_) | DataType::Map(..)) | ("size", DataType::String) => {
                self.function("length", vec![value])
            }
            ("keys", DataType::Map(..)) => self.function("mapKeys", vec![value]),
            ("values", DataType::Map(..)) => self.function("mapValues", vec![value]),
            // One entry of a map, as ARRAY JOIN gives it.
            ("keys" | "values", DataType::Tuple(fields)) if fields.len() == 2 && fields[0].name.is_none() => {
                let number = Expr::literal(1 + u8::from(member == "values"), DataType::UInt8);
                self.function("tupleElement", vec![value, number])
            }
            ("null", DataType::Nullable(_)) => self.function("isNull", vec![value]),
            _ => {
                let picked =
                    self.function("tupleElement", vec![value.clone(), Expr::literal(member, DataType::String)]);
                match subcolumn_of_elements(member) {
                    Some(inner) if picked.is_err() && matches!(value.data_type.plain(), DataType::Array(_)) => {
                        self.member_of_each(value, inner)
                    }
                    _ => picked,
                }
            }
        }
    }

    /// `arrayMap(element -> element.member, array)`.
    fn member_of_each(&mut self, array: Expr, member: String) -> Result<Expr> {
        let body = Box::new(ast::Expr::Name(vec!["element".into(), member]));
        let lambda = ast::Expr::Lambda { parameters: vec!["element".into()], body };
        let each = ast::Expr::call("arrayMap", vec![lambda, ast::Expr::name("array")]);
        self.apply(&["array".into()], vec![array], &each)
    }

    /// The functions that standard SQL writes without brackets.
    fn bare_call(&self, name: &str) -> Option<Expr> {
        let is_bare = ["current_date", "current_timestamp", "localtimestamp"]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(name));
        is_bare.then(|| self.nullary(name).ok())?
    }

    fn parameter(&self, name: &str, data_type: &DataType) -> Result<Expr> {
        let given = self
            .context
            .catalog
            .parameter(name)
            .ok_or_else(|| error!(UNKNOWN_QUERY_PARAMETER, "No value is given for the parameter {name}"))?;
        if given == "\\N" && data_type.is_nullable() {
            return Ok(Expr::literal(Value::Null, data_type.clone()));
        }

        let mut text = Vec::new();
        if data_type.base().members().is_empty() {
            unescape(given.as_bytes(), &mut text)
        } else {
            text.extend(given.bytes())
        }
        let value = read_value(&text, data_type, &self.context.settings.session_timezone);
        Ok(Expr::literal(
            value.map_err(|problem| error!(BAD_QUERY_PARAMETER, "Parameter {name}: {}", problem.message))?,
            data_type.clone(),
        ))
    }

    /// A Nested structure by its own name: an array of tuples, or after ARRAY JOIN one tuple.
    fn structure(&self, name: &str) -> Option<Expr> {
        let prefix = format!("{name}.");
        let mut names = Vec::new();
        let mut members = Vec::new();
        for column in &self.scope.columns {
            if let Some(member) = column.name.strip_prefix(&prefix).filter(|member| !names.contains(member)) {
                names.push(member);
                members.push(column.value.clone());
            }
        }

        let elements: Option<Vec<DataType>> = members.iter().map(|member| member.data_type.element()).collect();
        let is_array = elements.is_some();
        let types = elements.unwrap_or_else(|| members.iter().map(|member| member.data_type.clone()).collect());
        let fields =
            names.iter().zip(types).map(|(name, data_type)| TupleField { name: Some(name.to_string()), data_type });
        let tuple = DataType::Tuple(fields.collect());
        if is_array {
            Some(self.function("arrayZip", members).ok()?.cast(&DataType::array(tuple)))
        } else {
            Some(self.function("tuple", members).ok()?.cast(&tuple))
        }
    }
}

/// What an array's subcolumn takes from each element: `null` their `null`, and `size2` their `size1`.
fn subcolumn_of_elements(member: &str) -> Option<String> {
    if member == "null" {
        return Some(member.into());
    }
    let depth: u8 = member.strip_prefix("size")?.parse().ok()?;
    Some(format!("size{}", depth.checked_sub(1)?))
}

/// An integer takes the narrowest type that holds it.
fn typed(literal: &Literal) -> Expr {
    use DataType::*;
    match literal {
        Literal::Null => Expr::literal(Value::Null, DataType::null()),
        Literal::Bool(value) => Expr::literal(*value, Bool),
        Literal::Float(_) | Literal::LongNumber(_) => Expr::literal(literal.as_float(), Float64),
        Literal::Str(bytes) => Expr::literal(Value::Str(bytes.clone()), String),
        Literal::Int(value) => {
            let holds =
                |data_type: &DataType| data_type.integer_range().is_some_and(|range| range.contains(&(*value).into()));
            Expr::literal(
                *value,
                [UInt8, UInt16, UInt32, UInt64, Int8, Int16, Int32].into_iter().find(holds).unwrap_or(Int64),
            )
        }
    }
}
