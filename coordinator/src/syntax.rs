//! Walks over the syntax trees that are stored in table definitions.

use std::collections::BTreeSet;

use tally_sql::ast::{Expr, JoinClause, Query, Rewriter, Select, TableName, TableRef, TableSource};
use tally_types::Result;

/// Whether any node passes the test, not counting those inside subqueries.
pub(crate) fn any_node(expr: &Expr, test: &dyn Fn(&Expr) -> bool) -> bool {
    test(expr) || expr.children().iter().any(|child| any_node(child, test))
}

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    any_node(expr, &|node| matches!(node, Expr::Subquery(_)))
}

/// Whether it calls a function such as `now` or `rand`.
pub(crate) fn is_volatile(expr: &Expr) -> bool {
    let varies = |name: &str| {
        tally_functions::volatility(name).is_some_and(|volatility| volatility != tally_functions::Volatility::Immutable)
            || tally_planner::gives_the_user(name)
            || tally_planner::is_lookup(name)
    };
    any_node(expr, &|node| node.as_call().is_some_and(|(name, _)| varies(name)))
}

/// Visits each name that no lambda binds, with its parts joined by dots.
pub(crate) fn visit_names(expr: &mut Expr, visit: &mut dyn FnMut(&str, &mut Expr)) {
    match expr {
        Expr::Name(parts) => visit(&parts.join("."), expr),
        Expr::Lambda { parameters, body } => visit_names(body, &mut |name, node| {
            if !parameters.iter().any(|parameter| parameter == name) {
                visit(name, node);
            }
        }),
        _ => {
            for child in expr.children_mut() {
                visit_names(child, visit);
            }
        }
    }
}

/// The names that an expression reads, other than the parameters of its lambdas.
pub(crate) fn names_in(expr: &Expr) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    visit_names(&mut expr.clone(), &mut |name, _| names.extend([name.to_string()]));
    names
}

/// The names of the `{name:Type}` in a query, at any depth.
pub(crate) fn parameters_of(query: &Query) -> Result<BTreeSet<String>> {
    struct Names(BTreeSet<String>);

    impl Rewriter for Names {
        fn expr(&mut self, expr: &mut Expr) -> Result<()> {
            if let Expr::Parameter(name, _) = expr {
                self.0.insert(name.clone());
            }
            expr.rewrite_parts(self)
        }

        fn query(&mut self, query: &mut Query) -> Result<()> {
            query.rewrite_parts(self)
        }
    }

    let mut names = Names(BTreeSet::new());
    names.query(&mut query.clone())?;
    Ok(names.0)
}

/// The one member, or a tuple of any other number.
pub(crate) fn tuple_of(mut members: Vec<Expr>) -> Expr {
    if members.len() == 1 { members.remove(0) } else { Expr::call("tuple", members) }
}

/// `SELECT columns FROM source WHERE filter`
pub(crate) fn select_from(source: TableSource, columns: Vec<Expr>, filter: Option<Expr>) -> Query {
    let from = Some(TableRef::from(source));
    Query::Select(Box::new(Select { columns, from, filter, ..Select::default() }))
}

/// The leftmost tables of a query, one for each branch of a UNION: those whose inserts a materialized view follows.
pub(crate) fn leftmost_tables<'a>(query: &'a Query, outer_ctes: &[&'a (String, Query)]) -> Vec<&'a TableName> {
    let select = match query {
        Query::Union { left, right, .. } => {
            return [left, right].map(|side| leftmost_tables(side, outer_ctes)).concat();
        }
        Query::Select(select) => select,
    };

    let ctes: Vec<_> = outer_ctes.iter().copied().chain(&select.ctes).collect();
    match select.from.as_ref().map(|from| &from.source) {
        Some(TableSource::Table(table)) => {
            match ctes.iter().rposition(|cte| table.database.is_none() && cte.0 == table.name) {
                Some(index) => leftmost_tables(&ctes[index].1, &ctes[..index]),
                None => vec![table],
            }
        }
        Some(TableSource::Subquery(inner)) => leftmost_tables(inner, &ctes),
        _ => Vec::new(),
    }
}

/// Writes the current database into the lookups of an expression that is to be stored, as far as its subqueries.
pub(crate) fn qualify_lookups(expr: &mut Expr, database: &str, exists: &dyn Fn(&str) -> bool) {
    qualify_lookup(expr, database, exists);
    for child in expr.children_mut() {
        qualify_lookups(child, database, exists);
    }
}

/// The same for one call. `exists` tells the bare name of a dictionary from an alias.
fn qualify_lookup(expr: &mut Expr, database: &str, exists: &dyn Fn(&str) -> bool) {
    let Expr::Call { name, args, .. } = expr else { return };
    let Some(first) = args.first_mut().filter(|_| tally_planner::is_lookup(name)) else { return };

    if let Some(word) = first.as_word().filter(|word| !word.contains('.'))
        && (matches!(first, Expr::Literal(_)) || exists(&word))
    {
        *first = Expr::string(format!("{database}.{word}"));
        return;
    }
    fix_current_database(first, database);
}

fn fix_current_database(expr: &mut Expr, database: &str) {
    if let Some(("currentDatabase", [])) = expr.as_call() {
        *expr = Expr::string(database);
    }
    for child in expr.children_mut() {
        fix_current_database(child, database);
    }
}

/// Writes the current database into a query that is to be stored, so that it means the same in any session.
pub(crate) struct Qualifier<'a> {
    pub database: &'a str,
    /// Tells the table in `x IN name` from a column.
    pub is_table: &'a dyn Fn(&str) -> bool,
    /// The names of the WITH queries in scope.
    pub ctes: Vec<String>,
}

impl Qualifier<'_> {
    pub fn query(&mut self, query: &mut Query) {
        let outer_ctes = self.ctes.len();
        self.branches(query);
        self.ctes.truncate(outer_ctes);
    }

    /// The WITH of a UNION's first branch serves the others too.
    fn branches(&mut self, query: &mut Query) {
        match query {
            Query::Union { left, right, .. } => {
                self.branches(left);
                self.branches(right);
            }
            Query::Select(select) => self.select(select),
        }
    }

    fn select(&mut self, select: &mut Select) {
        if select.is_recursive {
            self.ctes.extend(select.ctes.iter().map(|(name, _)| name.clone()));
        }
        for (name, query) in &mut select.ctes {
            self.query(query);
            self.ctes.push(name.clone());
        }

        if let Some(from) = &mut select.from {
            self.source(&mut from.source);
        }
        for join in &mut select.joins {
            match join {
                JoinClause::Array { arrays, .. } => {
                    for array in arrays {
                        self.expr(array);
                    }
                }
                JoinClause::Table(join) => {
                    self.source(&mut join.table.source);
                    if let Some(on) = &mut join.on {
                        self.expr(on);
                    }
                }
            }
        }

        let lists = [&mut select.with, &mut select.columns, &mut select.group_by].into_iter().flatten();
        let singles = [&mut select.prewhere, &mut select.filter, &mut select.having, &mut select.limit.count];
        let order = select.order_by.iter_mut().map(|item| &mut item.expr);
        let limit_by = select.limit_by.iter_mut().flat_map(|(_, keys)| keys);
        for expr in lists.chain(singles.into_iter().flatten()).chain(order).chain(limit_by) {
            self.expr(expr);
        }

        let mut others: Vec<&mut Expr> = select.qualify.iter_mut().collect();
        others.extend(select.windows.iter_mut().flat_map(|(_, window)| window.exprs_mut()));
        others.extend(select.interpolate.iter_mut().flatten().map(|(_, value)| value));
        for fill in select.order_by.iter_mut().filter_map(|item| item.fill.as_deref_mut()) {
            others.extend([&mut fill.from, &mut fill.to, &mut fill.step, &mut fill.staleness].into_iter().flatten());
        }
        for expr in others {
            self.expr(expr);
        }
    }

    fn source(&mut self, source: &mut TableSource) {
        match source {
            TableSource::Table(table) if !self.ctes.contains(&table.name) => {
                table.database.get_or_insert_with(|| self.database.into());
            }
            TableSource::Table(_) => {}
            TableSource::Subquery(query) => self.query(query),
            TableSource::Function(name, args) if name == "merge" && args.len() == 1 => {
                args.insert(0, Expr::string(self.database));
            }
            TableSource::Function(name, args) if name == "dictionary" && args.len() == 1 => {
                if let Some(word) = args[0].as_word().filter(|word| !word.contains('.')) {
                    args[0] = Expr::string(format!("{}.{word}", self.database));
                }
            }
            TableSource::Function(name, args)
                if (self.is_table)(name) && args.first().is_some_and(|arg| arg.as_named_argument().is_some()) =>
            {
                let view = TableName { database: Some(self.database.into()), name: name.clone() };
                *source = TableSource::View(view, std::mem::take(args));
                self.source(source);
            }
            TableSource::Function(_, args) | TableSource::View(_, args) => {
                for arg in args {
                    match arg.as_call() {
                        Some(("currentDatabase", [])) => *arg = Expr::string(self.database),
                        _ => self.expr(arg),
                    }
                }
            }
        }
    }

    pub fn expr(&mut self, expr: &mut Expr) {
        qualify_lookup(expr, self.database, self.is_table);
        match expr {
            Expr::Subquery(query) => self.query(query),
            Expr::Call { name, args, .. } if ["in", "notIn", "globalIn", "globalNotIn"].contains(&name.as_str()) => {
                if let Some(Expr::Name(parts)) = args.get_mut(1)
                    && matches!(&parts[..], [name] if !self.ctes.contains(name) && (self.is_table)(name))
                {
                    parts.insert(0, self.database.into());
                }
            }
            _ => {}
        }

        for child in expr.children_mut() {
            self.expr(child);
        }
    }
}
