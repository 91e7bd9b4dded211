//! Expressions, by precedence climbing.

use tally_types::{DataType, Error, Result};

use super::Parser;
use crate::ast::{Expr, Literal, Query, TableSource, WindowCall};
use crate::lexer::Kind;

// How tightly operators bind, from the weakest to the strongest.

const TERNARY: u8 = 1;
const OR: u8 = 2;
const AND: u8 = 3;
const NOT: u8 = 4;
const IS: u8 = 5;
const BETWEEN: u8 = 6;
const COMPARISON: u8 = 7;
pub(super) const CONCAT: u8 = 8;
const SUM: u8 = 9;
const PRODUCT: u8 = 10;
const SIGN: u8 = 11;

/// Each operator's spelling, its strength, and the function that it calls.
const INFIX: &[(&str, u8, &str)] = &[
    ("OR", OR, "or"),
    ("AND", AND, "and"),
    ("=", COMPARISON, "equals"),
    ("==", COMPARISON, "equals"),
    ("!=", COMPARISON, "notEquals"),
    ("<>", COMPARISON, "notEquals"),
    ("<", COMPARISON, "less"),
    (">", COMPARISON, "greater"),
    ("<=", COMPARISON, "lessOrEquals"),
    (">=", COMPARISON, "greaterOrEquals"),
    ("<=>", COMPARISON, "isNotDistinctFrom"),
    ("IS NOT DISTINCT FROM", COMPARISON, "isNotDistinctFrom"),
    ("LIKE", COMPARISON, "like"),
    ("ILIKE", COMPARISON, "ilike"),
    ("NOT LIKE", COMPARISON, "notLike"),
    ("NOT ILIKE", COMPARISON, "notILike"),
    ("REGEXP", COMPARISON, "match"),
    ("IN", COMPARISON, "in"),
    ("NOT IN", COMPARISON, "notIn"),
    ("GLOBAL IN", COMPARISON, "globalIn"),
    ("GLOBAL NOT IN", COMPARISON, "globalNotIn"),
    ("||", CONCAT, "concat"),
    ("+", SUM, "plus"),
    ("-", SUM, "minus"),
    ("*", PRODUCT, "multiply"),
    ("/", PRODUCT, "divide"),
    ("%", PRODUCT, "modulo"),
    ("MOD", PRODUCT, "modulo"),
    ("DIV", PRODUCT, "intDiv"),
];

/// Words that end an expression or a table, and so cannot be an alias without AS.
const RESERVED: &str = "ALL AND ANTI ANY ARRAY AS ASC ASCENDING ASOF BETWEEN COLLATE COMMENT CROSS DESC DESCENDING ELSE END \
    EXCEPT FETCH FINAL FOR FORMAT FROM FULL GLOBAL GROUP HAVING ILIKE IN INNER INTERSECT INTO IS JOIN LEFT LIKE LIMIT NATURAL NOT NULLS \
    OFFSET ON OR ORDER PASTE PREWHERE QUALIFY RIGHT SAMPLE SELECT SEMI SETTINGS THEN UNION USING WHEN WHERE WINDOW WITH";

impl Parser<'_> {
    /// An expression, with an alias if AS follows.
    pub(super) fn expr(&mut self) -> Result<Expr> {
        let expr = self.bare_expr()?;
        Ok(match self.after("AS", Self::name)? {
            Some(alias) => Expr::Alias(Box::new(expr), alias),
            None => expr,
        })
    }

    /// An expression whose alias may go without AS.
    pub(super) fn select_item(&mut self) -> Result<Expr> {
        let expr = self.bare_expr()?;
        Ok(match self.alias()? {
            Some(alias) => Expr::Alias(Box::new(expr), alias),
            None => expr,
        })
    }

    /// `AS name`, or a name alone that is not reserved.
    pub(super) fn alias(&mut self) -> Result<Option<String>> {
        let bare = self.is_name(0) && !RESERVED.split_whitespace().any(|word| self.is_at(0, word));
        if bare || self.eat("AS") { self.name().map(Some) } else { Ok(None) }
    }

    /// An expression without an alias.
    pub(super) fn bare_expr(&mut self) -> Result<Expr> {
        let start = self.at;
        match self.lambda_parameters() {
            Some(parameters) => Ok(Expr::Lambda { parameters, body: Box::new(self.nested(Self::bare_expr)?) }),
            None => {
                self.at = start;
                self.operators(TERNARY)
            }
        }
    }

    /// Takes `x ->` or `(x, y) ->`. After `None`, the caller must move the cursor back.
    fn lambda_parameters(&mut self) -> Option<Vec<String>> {
        let bracketed = self.eat("(");
        let mut names = Vec::new();
        while self.is_name(0) && (names.is_empty() || bracketed) {
            names.push(self.name().ok()?);
            if !(bracketed && self.eat(",")) {
                break;
            }
        }

        if names.is_empty() || (bracketed && !self.eat(")")) {
            return None;
        }
        self.eat("->").then_some(names)
    }

    /// An expression whose operators bind at least as tightly as `weakest`.
    pub(super) fn operators(&mut self, weakest: u8) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.prefixed()?;
            // The function at the top of `left`, if further operands may join its arguments.
            let mut chain = "";
            loop {
                let found = INFIX.iter().find(|(phrase, strength, _)| *strength >= weakest && parser.sees(phrase));
                if let Some(&(phrase, strength, name)) = found.filter(|_| !parser.sees("IN PARTITION")) {
                    parser.expect(phrase)?;
                    if strength == COMPARISON
                        && let Some(is_all) = parser.quantifier()
                    {
                        left = quantified(left, name, is_all, parser.bracketed_query()?)?;
                        chain = "";
                        parser.deepen()?;
                        continue;
                    }

                    let right = parser.operators(strength + 1)?;
                    // These take any number of arguments, so a long chain of one of them stays shallow.
                    if name == chain
                        && let Expr::Call { args, .. } = &mut left
                    {
                        args.push(right);
                        continue;
                    }
                    left = Expr::call(name, vec![left, right]);
                    chain = if matches!(strength, OR | AND | CONCAT) { name } else { "" };
                } else {
                    match parser.irregular_operator(&left, weakest)? {
                        Some(wrapped) => {
                            left = wrapped;
                            chain = "";
                        }
                        None => return Ok(left),
                    }
                }
                parser.deepen()?;
            }
        })
    }

    /// Whether it is ALL or ANY, if one of them and a subquery come next.
    fn quantifier(&mut self) -> Option<bool> {
        let has_subquery = self.is_at(1, "(") && (self.is_at(2, "SELECT") || self.is_at(2, "WITH"));
        if !has_subquery {
            return None;
        }
        self.eat_one_of(&[("ALL", true), ("ANY", false), ("SOME", false)])
    }

    /// What follows IS or IS NOT.
    fn is_test(&mut self, left: &Expr, negated: bool) -> Result<Expr> {
        if self.eat("NULL") || self.eat("UNKNOWN") {
            return Ok(Expr::call(if negated { "isNotNull" } else { "isNull" }, vec![left.clone()]));
        }

        // The other tests are all `isNotDistinctFrom`, or its negation.
        let (right, negated) = match self.eat_one_of(&[("TRUE", true), ("FALSE", false)]) {
            Some(truth) => (Expr::Literal(Literal::Bool(truth)), negated),
            None => (self.expect("DISTINCT FROM").and_then(|()| self.operators(CONCAT))?, !negated),
        };
        let same = Expr::call("isNotDistinctFrom", vec![left.clone(), right]);
        Ok(if negated { Expr::call("not", vec![same]) } else { same })
    }

    /// IS, BETWEEN or `? :` applied to `left`, if one is next and binds at least as tightly as `weakest`.
    fn irregular_operator(&mut self, left: &Expr, weakest: u8) -> Result<Option<Expr>> {
        let with_left = |name: &str, rest: Vec<Expr>| Expr::call(name, [vec![left.clone()], rest].concat());
        if weakest <= IS
            && let Some(negated) = self.eat_one_of(&[("IS NOT", true), ("IS", false)])
        {
            return self.is_test(left, negated).map(Some);
        }

        let between =
            [("BETWEEN", ["and", "greaterOrEquals", "lessOrEquals"]), ("NOT BETWEEN", ["or", "less", "greater"])];
        if weakest <= BETWEEN
            && let Some([both, above, below]) = self.eat_one_of(&between)
        {
            // The operand is copied, so nesting would double the tree at each level.
            if count_nodes(left) > 10_000 {
                return Err(self.expected("a smaller operand of BETWEEN"));
            }
            let low = self.operators(COMPARISON)?;
            self.expect("AND")?;
            let high = self.operators(COMPARISON)?;
            return Ok(Some(Expr::call(both, vec![with_left(above, vec![low]), with_left(below, vec![high])])));
        }

        if weakest <= TERNARY && self.eat("?") {
            let then = self.operators(TERNARY)?;
            self.expect(":")?;
            return Ok(Some(with_left("if", vec![then, self.operators(TERNARY)?])));
        }
        Ok(None)
    }

    /// An operand, with any NOT or sign before it.
    fn prefixed(&mut self) -> Result<Expr> {
        if self.eat("NOT") {
            return Ok(Expr::call("not", vec![self.operators(NOT)?]));
        }
        if self.eat("+") {
            return self.operators(SIGN);
        }

        // A minus before a number is part of the literal.
        let is_number = *self.kind(1) == Kind::Number || self.is_at(1, "inf");
        if !is_number && self.eat("-") {
            return Ok(Expr::call("negate", vec![self.operators(SIGN)?]));
        }
        self.suffixed()
    }

    /// An operand, with any `[index]`, `::Type` and `.member` after it.
    fn suffixed(&mut self) -> Result<Expr> {
        let start = self.token(0).start;
        let mut expr = self.primary()?;
        loop {
            let end = self.offset();
            expr = if self.eat("[") {
                let index = self.expr()?;
                self.expect("]")?;
                Expr::call("arrayElement", vec![expr, index])
            } else if self.eat("::") {
                let data_type = self.data_type()?;
                // A decimal is read from the digits as written, which a float would round.
                if is_made_of_numbers(&expr)
                    && holds_decimals(&data_type)
                    && self.text[start..end].iter().all(|byte| b"0123456789.eE+-[], ".contains(byte))
                {
                    expr = Expr::string(&self.text[start..end]);
                }
                Expr::call("CAST", vec![expr, Expr::string(data_type.to_string())])
            } else if self.eat(".") {
                let member = if self.is_name(0) { Expr::string(self.name()?) } else { self.number()? };
                Expr::call("tupleElement", vec![expr, member])
            } else {
                return Ok(expr);
            };
            self.deepen()?;
        }
    }

    /// An operand without operators: a literal, a name, a call, or something in brackets.
    pub(super) fn primary(&mut self) -> Result<Expr> {
        if let Some(special) = self.special_form()? {
            return Ok(special);
        }

        match self.kind(0).clone() {
            Kind::Str(bytes) => {
                self.at += 1;
                Ok(Expr::string(bytes))
            }
            Kind::Word if self.eat("COLUMNS (") => self.matcher(Vec::new()),
            Kind::Word | Kind::QuotedName(_) if self.is_at(1, "(") => self.call(),
            // Before an operator or the end of an argument, FROM can only be a name.
            Kind::Word if self.is_at(0, "FROM") && *self.kind(1) == Kind::Symbol && !self.is_at(1, ";") => {
                self.compound_name()
            }
            Kind::Word if ["FROM", "SELECT", "WHERE"].iter().any(|word| self.is_at(0, word)) => {
                Err(self.expected("an expression"))
            }
            Kind::Word | Kind::QuotedName(_) if !["inf", "infinity", "nan"].iter().any(|word| self.sees(word)) => {
                self.compound_name()
            }
            _ if self.sees_subquery() => Ok(Expr::Subquery(Box::new(self.bracketed_query()?))),
            _ if self.eat("(") => {
                let mut members = self.list_until(")", Self::expr)?;
                // `(x)` is only brackets, but `(x,)` is a tuple.
                let trailing_comma = self.text[self.tokens[self.at - 2].start] == b',';
                Ok(if members.len() == 1 && !trailing_comma { members.remove(0) } else { Expr::call("tuple", members) })
            }
            _ if self.eat("[") => Ok(Expr::call("array", self.list_until("]", Self::expr)?)),
            _ if self.eat("*") => self.star(Vec::new(), Vec::new()),
            _ => self.number(),
        }
    }

    /// A name with dots, which may end in `*` or `COLUMNS(...)`.
    fn compound_name(&mut self) -> Result<Expr> {
        let mut parts = vec![self.name()?];
        loop {
            if let Some(part) = self.json_part(parts.len())? {
                parts.push(part);
                self.deepen()?;
                continue;
            }
            if !self.sees(".") || !self.is_name(1) {
                break;
            }

            self.at += 1;
            if self.eat("COLUMNS (") {
                return self.matcher(parts);
            }
            parts.push(self.name()?);
            self.deepen()?;
        }
        if self.eat(". *") { self.star(parts, Vec::new()) } else { Ok(Expr::Name(parts)) }
    }

    /// `.:Type`, `.^key` or `[]` in a JSON path, as the part of a name that ClickHouse makes of it.
    fn json_part(&mut self, earlier_parts: usize) -> Result<Option<String>> {
        if self.eat(". :") {
            let type_name = if self.is_at(1, "(") { self.data_type()?.to_string() } else { self.name()? };
            return Ok(Some(format!(":`{type_name}`")));
        }
        if self.eat(". ^") {
            return Ok(Some(format!("^`{}`", self.name()?)));
        }
        Ok((earlier_parts > 1 && self.eat("[ ]")).then(|| ":`Array(JSON)`".into()))
    }

    fn call(&mut self) -> Result<Expr> {
        let mut name = self.name()?;
        let mut parameters = Vec::new();
        let mut args = self.arguments(&mut name)?;
        if let Some(lambda) = spelled_lambda(&name, &args) {
            return Ok(lambda);
        }
        // In `quantile(0.5)(x)`, the first list turns out to be the parameters.
        if self.sees("(") {
            parameters = std::mem::replace(&mut args, self.arguments(&mut name)?);
        }

        name = self.null_treatment(name)?;
        // `f(x) FILTER (WHERE c)` is `fIf(x, c)`.
        if self.eat("FILTER ( WHERE") {
            args.retain(|arg| !matches!(arg, Expr::Star { .. }));
            args.push(self.expr()?);
            name.push_str("If");
            self.expect(")")?;
            name = self.null_treatment(name)?;
        }
        if let Some(over) = self.after("OVER", Self::over)? {
            return Ok(Expr::Window(Box::new(WindowCall::new(name, parameters, args, over))));
        }
        Ok(Expr::Call { name, parameters, args })
    }

    /// A call's list in brackets. DISTINCT at its start becomes a suffix of the function's `name`.
    fn arguments(&mut self, name: &mut String) -> Result<Vec<Expr>> {
        if self.sees("( SELECT") || self.sees("( WITH") {
            return Ok(vec![Expr::Subquery(Box::new(self.bracketed_query()?))]);
        }

        self.expect("(")?;
        // A word that is a whole argument is a column's name, not a keyword.
        if !self.is_at(1, ")") && !self.is_at(1, ",") {
            if self.eat("DISTINCT") {
                name.push_str("Distinct");
            }
            self.eat("ALL");
        }
        let mut args = self.list_until(")", Self::expr)?;

        // In `f(x, y -> x + y, a, b)` the names before the lambda are its parameters too.
        let names: Vec<String> = args
            .iter()
            .map_while(|arg| match arg {
                Expr::Name(parts) if parts.len() == 1 => Some(parts[0].clone()),
                _ => None,
            })
            .collect();
        let operation = name.strip_prefix("array").or_else(|| name.strip_prefix("map"));
        let takes_lambda_first = operation.is_some_and(|operation| operation.starts_with(char::is_uppercase));
        if let Some(Expr::Lambda { parameters, .. }) = args.get_mut(names.len()).filter(|_| takes_lambda_first) {
            parameters.splice(..0, names.iter().cloned());
            args.drain(..names.len());
        }
        Ok(args)
    }
}

/// `lambda(tuple(x, y), body)` is `(x, y) -> body`, as ClickHouse names it in results.
pub(super) fn spelled_lambda(function: &str, args: &[Expr]) -> Option<Expr> {
    let ("lambda", [names, body]) = (function, args) else { return None };
    let ("tuple", names @ [_, ..]) = names.as_call()? else { return None };

    let mut parameters = Vec::new();
    for name in names {
        match name {
            Expr::Name(parts) if parts.len() == 1 => parameters.push(parts[0].clone()),
            _ => return None,
        }
    }
    Some(Expr::Lambda { parameters, body: Box::new(body.clone()) })
}

fn count_nodes(expr: &Expr) -> usize {
    1 + expr.children().iter().map(count_nodes).sum::<usize>()
}

/// `left > ALL (query)` and its kin.
fn quantified(left: Expr, comparison: &str, is_all: bool, query: Query) -> Result<Expr> {
    let extreme = |name: &str| {
        Query::select(vec![Expr::call(name, vec![Expr::star()])], TableSource::Subquery(Box::new(query.clone())))
    };
    let (name, right) = match (comparison, is_all) {
        ("equals", false) => ("in", query),
        ("notEquals", true) => ("notIn", query),
        ("greater" | "greaterOrEquals", true) | ("less" | "lessOrEquals", false) => (comparison, extreme("max")),
        ("greater" | "greaterOrEquals", false) | ("less" | "lessOrEquals", true) => (comparison, extreme("min")),
        _ => return Err(Error::unsupported("This comparison with ALL or ANY")),
    };
    Ok(Expr::call(name, vec![left, Expr::Subquery(Box::new(right))]))
}

fn is_made_of_numbers(expr: &Expr) -> bool {
    match expr.as_call() {
        Some((name, members)) => name == "array" && members.iter().all(is_made_of_numbers),
        None => matches!(expr, Expr::Literal(Literal::Float(_) | Literal::LongNumber(_) | Literal::Int(_))),
    }
}

fn holds_decimals(data_type: &DataType) -> bool {
    data_type.base().is_decimal() || data_type.members().into_iter().any(holds_decimals)
}
