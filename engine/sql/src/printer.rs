//! Trees back to SQL that parses to the same tree. The catalog stores this text.
//!
//! Operators print as the calls that they are, which is also how ClickHouse names result columns.

mod definitions;
mod dictionary;
mod ttl;
mod window;

use std::fmt::{Display, Formatter, Result};

use tally_types::{quote_name, quote_string};

use crate::ast::*;

fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// A name that cannot be mistaken for a literal or a keyword where an expression may stand.
fn identifier(name: &str) -> String {
    const KEYWORDS: &str =
        "null true false inf infinity nan not top case interval from select where distinct all with index";
    if KEYWORDS.split(' ').any(|word| word.eq_ignore_ascii_case(name)) { format!("`{name}`") } else { quote_name(name) }
}

/// Whether a part of a name is a JSON path's type or object, which has its quotes already.
fn is_json_part(part: &str) -> bool {
    let quoted = part.strip_prefix([':', '^']).and_then(|rest| rest.strip_prefix('`')?.strip_suffix('`'));
    quoted.is_some_and(|name| !name.is_empty() && !name.contains(['`', '\\']))
}

fn path(parts: &[String]) -> String {
    let spelt =
        |(index, part): (usize, &String)| if index > 0 && is_json_part(part) { part.clone() } else { identifier(part) };
    parts.iter().enumerate().map(spelt).collect::<Vec<_>>().join(".")
}

/// Writes ` KEYWORD body`, or nothing if there is no body.
fn clause(f: &mut Formatter<'_>, keyword: &str, body: Option<impl Display>) -> Result {
    match body {
        Some(body) => write!(f, " {keyword} {body}"),
        None => Ok(()),
    }
}

fn list_clause<T: Display>(f: &mut Formatter<'_>, keyword: &str, items: &[T]) -> Result {
    clause(f, keyword, (!items.is_empty()).then(|| list(items)))
}

fn flag(f: &mut Formatter<'_>, keyword: &str, present: bool) -> Result {
    if present { write!(f, " {keyword}") } else { Ok(()) }
}

fn settings(f: &mut Formatter<'_>, settings: &SettingList) -> Result {
    list_clause(f, "SETTINGS", &assignments(settings))
}

fn assignments(settings: &SettingList) -> Vec<String> {
    let value = |text: &str| if text.parse::<u64>().is_ok() { text.to_string() } else { quote_string(text) };
    settings.iter().map(|(name, text)| format!("{} = {}", quote_name(name), value(text))).collect()
}

/// The keyword that an enum's variant is named after.
fn upper(word: impl std::fmt::Debug) -> String {
    format!("{word:?}").to_uppercase()
}

impl Display for Literal {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Literal::Null => f.write_str("NULL"),
            Literal::Bool(value) => write!(f, "{value}"),
            Literal::Int(number) => write!(f, "{number}"),
            Literal::Float(number) => {
                // ClickHouse writes a whole float as `1.`.
                let text = format!("{number:?}").to_lowercase();
                f.write_str(text.strip_suffix('0').filter(|text| text.ends_with('.')).unwrap_or(&text))
            }
            Literal::LongNumber(text) => f.write_str(text),
            Literal::Str(bytes) => match std::str::from_utf8(bytes) {
                Ok(text) => f.write_str(&quote_string(text)),
                Err(_) => write!(f, "'{}'", bytes.iter().map(|byte| format!("\\x{byte:02X}")).collect::<String>()),
            },
        }
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Expr::Literal(literal) => literal.fmt(f),
            Expr::Name(parts) => f.write_str(&path(parts)),
            Expr::Star { qualifier, steps } => {
                let is_bare = !matches!(steps.first(), Some(StarStep::Matching(_) | StarStep::Only(_)));
                let dot = if qualifier.is_empty() { "" } else { "." };
                write!(f, "{}{dot}{}", path(qualifier), if is_bare { "*" } else { "" })?;
                for step in steps {
                    step.fmt(f)?;
                }
                Ok(())
            }
            Expr::Call { name, args, .. } if name == "array" => write!(f, "[{}]", list(args)),
            Expr::Call { name, args, .. } if name == "tuple" && args.len() > 1 => write!(f, "({})", list(args)),
            // `not(a)` would read as the operator, and swallow whatever follows it.
            Expr::Call { name, args, .. } if name == "not" && args.len() == 1 => match &args[0] {
                lambda @ Expr::Lambda { .. } => write!(f, "(NOT ({lambda}))"),
                other => write!(f, "(NOT {})", Operand(other)),
            },
            Expr::Call { name, parameters, args } if parameters.is_empty() => {
                write!(f, "{}({})", identifier(name), list(args))
            }
            Expr::Call { name, parameters, args } => {
                write!(f, "{}({})({})", quote_name(name), list(parameters), list(args))
            }
            Expr::Window(call) => call.fmt(f),
            Expr::Lambda { parameters, body } => {
                write!(f, "({}) -> {}", list(parameters.iter().map(|name| identifier(name))), Operand(body))
            }
            Expr::Subquery(query) => write!(f, "({query})"),
            Expr::Alias(inner, alias) => write!(f, "{} AS {}", Operand(inner), identifier(alias)),
            Expr::Parameter(name, data_type) => write!(f, "{{{}:{data_type}}}", quote_name(name)),
        }
    }
}

impl Display for StarStep {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let mode = |strict: &bool| if *strict { " STRICT" } else { "" };
        match self {
            StarStep::Matching(pattern) => write!(f, "COLUMNS({})", quote_string(pattern)),
            StarStep::Only(names) => write!(f, "COLUMNS({})", list(names.iter().map(|name| path(name)))),
            StarStep::Except { names, strict } => {
                write!(f, " EXCEPT{} ({})", mode(strict), list(names.iter().map(|name| identifier(name))))
            }
            StarStep::ExceptMatching(pattern) => write!(f, " EXCEPT ({})", quote_string(pattern)),
            StarStep::Replace { pairs, strict } => {
                let pairs = pairs.iter().map(|(name, value)| format!("{} AS {}", Operand(value), quote_name(name)));
                write!(f, " REPLACE{} ({})", mode(strict), list(pairs))
            }
            StarStep::Apply { parameter, body } => write!(f, " APPLY ({} -> {})", quote_name(parameter), Operand(body)),
        }
    }
}

/// An expression in a place where an alias needs brackets.
struct Operand<'a>(&'a Expr);

impl Display for Operand<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        if matches!(self.0, Expr::Alias(..)) { write!(f, "({})", self.0) } else { self.0.fmt(f) }
    }
}

impl Expr {
    /// The name of the result column that this expression makes.
    pub fn column_name(&self) -> String {
        match self {
            Expr::Alias(_, alias) => alias.clone(),
            Expr::Name(parts) => parts.join("."),
            Expr::Literal(literal) if let Some(number) = literal.as_float() => Literal::Float(number).to_string(),
            Expr::Call { name, parameters, args } if parameters.is_empty() && name != "array" && name != "tuple" => {
                let named = args.iter().filter(|arg| !matches!(arg, Expr::Star { .. }));
                format!("{name}({})", list(named.map(Expr::column_name)))
            }
            Expr::Window(call) => format!("{} OVER {}", call.plain_call().column_name(), call.over()),
            Expr::Lambda { parameters, body } => format!("lambda(tuple({}), {})", list(parameters), body.column_name()),
            other => other.to_string(),
        }
    }
}

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Query::Select(select) => select.fmt(f),
            Query::Union { left, right, operator, distinct } => {
                // INTERSECT binds more tightly than the others.
                if *operator == SetOperator::Intersect && matches!(**left, Query::Union { .. }) {
                    write!(f, "({left})")?;
                } else {
                    left.fmt(f)?;
                }
                let mode = distinct.map_or("", |distinct| if distinct { " DISTINCT" } else { " ALL" });
                write!(f, " {operator}{mode} ({right})")
            }
        }
    }
}

impl Display for SetOperator {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(&upper(self))
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let ctes = self.ctes.iter().map(|(name, query)| format!("{} AS ({query})", identifier(name)));
        let with = list(ctes.chain(self.with.iter().map(Expr::to_string)));
        if !with.is_empty() {
            write!(f, "WITH {}{with} ", if self.is_recursive { "RECURSIVE " } else { "" })?;
        }

        write!(f, "SELECT {}{}", if self.distinct { "DISTINCT " } else { "" }, list(&self.columns))?;
        clause(f, "FROM", self.from.as_ref())?;
        for join in &self.joins {
            join.fmt(f)?;
        }
        clause(f, "PREWHERE", self.prewhere.as_ref())?;
        clause(f, "WHERE", self.filter.as_ref())?;

        match self.grouping {
            Grouping::Plain => list_clause(f, "GROUP BY", &self.group_by)?,
            Grouping::All => f.write_str(" GROUP BY ALL")?,
            Grouping::Sets => write!(f, " GROUP BY GROUPING SETS ({})", list(&self.group_by))?,
            grouping => write!(f, " GROUP BY {}({})", upper(grouping), list(&self.group_by))?,
        }
        flag(f, "WITH TOTALS", self.with_totals)?;
        clause(f, "HAVING", self.having.as_ref())?;

        let windows = self.windows.iter().map(|(name, window)| format!("{} AS {window}", window::window_name(name)));
        list_clause(f, "WINDOW", &windows.collect::<Vec<_>>())?;
        clause(f, "QUALIFY", self.qualify.as_ref())?;

        list_clause(f, "ORDER BY", &self.order_by)?;
        if let Some(columns) = &self.interpolate {
            window::interpolate(f, columns)?;
        }
        if let Some((limit, keys)) = &self.limit_by {
            write!(f, "{limit} BY {}", list(keys))?;
        }
        self.limit.fmt(f)?;
        settings(f, &self.settings)
    }
}

impl Display for Limit {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        clause(f, "LIMIT", self.count.as_ref())?;
        clause(f, "OFFSET", self.offset.as_ref())?;
        flag(f, "WITH TIES", self.with_ties)
    }
}

/// The alternate form spells out ASC.
impl Display for OrderItem {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        self.expr.fmt(f)?;
        flag(f, "ASC", !self.descending && f.alternate())?;
        flag(f, "DESC", self.descending)?;
        flag(f, "NULLS FIRST", self.nulls_first)?;
        clause(f, "COLLATE", self.collation.as_deref().map(quote_string))?;
        clause(f, "WITH", self.fill.as_ref())
    }
}

impl Display for TableName {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        if let Some(database) = &self.database {
            write!(f, "{}.", quote_name(database))?;
        }
        f.write_str(&quote_name(&self.name))
    }
}

impl Display for TableRef {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match &self.source {
            TableSource::Table(name) => name.fmt(f)?,
            TableSource::Function(name, args) => write!(f, "{}({})", quote_name(name), list(args))?,
            TableSource::View(name, args) => write!(f, "{name}({})", list(args))?,
            TableSource::Subquery(query) => write!(f, "({query})")?,
        }

        clause(f, "AS", self.alias.as_deref().map(quote_name))?;
        let names = list(self.column_names.iter().map(|name| quote_name(name)));
        flag(f, &format!("({names})"), !names.is_empty())?;
        flag(f, "FINAL", self.is_final)?;
        clause(f, "SAMPLE", self.sample.map(|(size, at)| format!("{}/{} OFFSET {}/{}", size.0, size.1, at.0, at.1)))
    }
}

impl Display for JoinClause {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            JoinClause::Array { left, arrays } => {
                flag(f, "LEFT", *left)?;
                list_clause(f, "ARRAY JOIN", arrays)
            }
            JoinClause::Table(join) => {
                flag(f, "GLOBAL", join.global)?;
                flag(f, "NATURAL", join.natural)?;
                if let Some(strictness) = join.strictness {
                    flag(f, &upper(strictness), true)?;
                }
                write!(f, " {} JOIN {}", upper(join.kind), join.table)?;
                clause(f, "USING", (!join.using.is_empty()).then(|| format!("({})", list(&join.using))))?;
                clause(f, "ON", join.on.as_ref())
            }
        }
    }
}

impl Display for DefaultKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(&upper(self))
    }
}

impl Display for ColumnDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(&identifier(&self.name))?;
        if let Some(data_type) = &self.data_type {
            write!(f, " {data_type}")?;
        }
        if let Some((kind, expr)) = &self.default {
            write!(f, " {kind} {}", Operand(expr))?;
        }

        clause(f, "COMMENT", self.comment.as_deref().map(quote_string))?;
        flag(f, &format!("CODEC({})", list(&self.codec)), !self.codec.is_empty())?;
        clause(f, "TTL", self.ttl.as_ref())?;
        flag(f, &format!("SETTINGS ({})", list(assignments(&self.settings))), !self.settings.is_empty())
    }
}

impl IndexDecl {
    /// Its type, with the arguments.
    pub fn full_type(&self) -> String {
        let argument = |arg: &Expr| match arg.as_call() {
            Some(("equals", [name @ Expr::Name(_), value])) => format!("{name} = {}", Operand(value)),
            _ => Operand(arg).to_string(),
        };
        let name = quote_name(&self.type_name);
        if self.args.is_empty() { name } else { format!("{name}({})", list(self.args.iter().map(argument))) }
    }
}

impl Display for IndexDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let name = identifier(&self.name);
        write!(f, "INDEX {name} {} TYPE {} GRANULARITY {}", Operand(&self.expr), self.full_type(), self.granularity)
    }
}

impl ProjectionDecl {
    /// What stands between its brackets, or would for one that is declared as an index.
    pub fn query_text(&self) -> String {
        let select = if self.index_type.is_some() { "SELECT _part_offset".into() } else { self.select.to_string() };
        if self.order_by.is_empty() { select } else { format!("{select} ORDER BY {}", list(&self.order_by)) }
    }
}

impl Display for ProjectionDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "PROJECTION {} ", identifier(&self.name))?;
        match &self.index_type {
            Some(index_type) => write!(f, "INDEX {} TYPE {}", list(&self.order_by), quote_name(index_type))?,
            None => write!(f, "({})", self.query_text())?,
        }

        let setting = |(name, value): &(String, String)| format!("{} = {}", quote_name(name), quote_string(value));
        flag(f, &format!("WITH SETTINGS ({})", list(self.settings.iter().map(setting))), !self.settings.is_empty())
    }
}

impl Display for Engine {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(&quote_name(&self.name))?;
        if !self.args.is_empty() {
            write!(f, "({})", list(&self.args))?;
        }

        clause(f, "PARTITION BY", self.partition_by.as_ref().map(Operand))?;
        clause(f, "PRIMARY KEY", self.primary_key.as_ref().map(Operand))?;
        clause(f, "ORDER BY", self.order_by.as_ref().map(Operand))?;
        clause(f, "SAMPLE BY", self.sample_by.as_ref().map(Operand))?;
        clause(f, "SHARD BY", self.shard_by.as_ref().map(Operand))?;
        list_clause(f, "TTL", &self.ttl)?;
        settings(f, &self.settings)
    }
}

/// The definition of a table that exists: guards, POPULATE and `AS other_table` have done their work.
impl Display for Create {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let kind = match self.kind {
            TableKind::Table => "TABLE",
            TableKind::Temporary => "TEMPORARY TABLE",
            TableKind::View => "VIEW",
            TableKind::MaterializedView => "MATERIALIZED VIEW",
            TableKind::Dictionary => "DICTIONARY",
        };

        write!(f, "CREATE {kind} {}", self.name)?;
        if let Some(dictionary) = &self.dictionary {
            write!(f, " {dictionary}")?;
            return clause(f, "COMMENT", self.comment.as_deref().map(quote_string));
        }

        if let Some(refresh) = &self.refresh {
            write!(f, " {refresh}")?;
        }
        clause(f, "TO", self.to.as_ref())?;
        let mut elements: Vec<String> = self.columns.iter().map(ToString::to_string).collect();
        elements.extend(self.indexes.iter().map(ToString::to_string));
        elements.extend(self.projections.iter().map(ToString::to_string));
        elements.extend(self.constraints.iter().map(ToString::to_string));
        flag(f, &format!("({})", list(&elements)), !elements.is_empty())?;
        clause(f, "ENGINE =", self.engine.as_ref())?;
        clause(f, "COMMENT", self.comment.as_deref().map(quote_string))?;
        clause(f, "AS", self.query.as_ref())
    }
}
