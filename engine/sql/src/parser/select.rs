//! SELECT, and the operators that put queries together.

use tally_types::Result;

use super::Parser;
use crate::ast::*;
use crate::lexer::Kind;

impl Parser<'_> {
    pub(super) fn query(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let mut left = parser.intersection()?;
            while let Some(operator) =
                parser.eat_one_of(&[("UNION", SetOperator::Union), ("EXCEPT", SetOperator::Except)])
            {
                parser.deepen()?;
                let distinct = parser.all_or_distinct();

                // What a bare UNION means makes no difference below a DISTINCT one.
                let mut earlier = Some(&mut left).filter(|_| operator == SetOperator::Union && distinct == Some(true));
                while let Some(Query::Union { left, operator: SetOperator::Union, distinct, .. }) = earlier {
                    distinct.get_or_insert(true);
                    earlier = Some(left);
                }
                left =
                    Query::Union { left: Box::new(left), right: Box::new(parser.intersection()?), operator, distinct };
            }
            Ok(left)
        })
    }

    /// INTERSECT binds more tightly than UNION and EXCEPT.
    fn intersection(&mut self) -> Result<Query> {
        let mut left = self.query_term()?;
        while self.eat("INTERSECT") {
            self.deepen()?;
            let distinct = self.all_or_distinct();
            let right = Box::new(self.query_term()?);
            left = Query::Union { left: Box::new(left), right, operator: SetOperator::Intersect, distinct };
        }
        Ok(left)
    }

    fn all_or_distinct(&mut self) -> Option<bool> {
        self.eat_one_of(&[("ALL", false), ("DISTINCT", true)])
    }

    /// Whether the bracket ahead holds a query, and not an expression that starts with one.
    pub(super) fn sees_subquery(&mut self) -> bool {
        if !self.sees("(") {
            return false;
        }
        if !self.is_at(1, "(") {
            return self.is_at(1, "SELECT") || self.is_at(1, "WITH");
        }

        // After two opening brackets, only a UNION or its like behind the inner pair shows that the outer one holds a query.
        let mut ahead = 2;
        let mut open_brackets = 1;
        while open_brackets > 0 && !self.spelling(ahead).is_empty() {
            open_brackets += i32::from(self.is_at(ahead, "(")) - i32::from(self.is_at(ahead, ")"));
            ahead += 1;
        }
        ["UNION", "INTERSECT", "EXCEPT"].iter().any(|word| self.is_at(ahead, word))
    }

    pub(super) fn bracketed_query(&mut self) -> Result<Query> {
        self.expect("(")?;
        let query = self.query()?;
        self.expect(")").map(|()| query)
    }

    /// One SELECT, or a query in brackets.
    fn query_term(&mut self) -> Result<Query> {
        if self.sees("(") {
            return self.bracketed_query();
        }

        // FROM may come before SELECT as well as after its columns.
        let mut select = Box::<Select>::default();
        if self.eat("WITH") {
            // RECURSIVE may also be a name.
            select.is_recursive = self.is_name(1) && !self.is_at(1, "AS") && self.eat("RECURSIVE");
            self.list(|parser| parser.with_item(&mut select))?;
        }
        self.from(&mut select)?;
        self.expect("SELECT")?;

        // `DISTINCT ON (keys)` is `LIMIT 1 BY keys`.
        select.distinct = self.eat_one_of(&[("DISTINCT", true), ("ALL", false)]).unwrap_or(false);
        if select.distinct && self.eat("ON (") {
            let one = Limit { count: Some(Expr::int(1)), ..Limit::default() };
            select.distinct = false;
            select.limit_by = Some((one, self.list_until(")", Self::expr)?));
        }

        // TOP may also be a column's name, and the columns may end with a comma.
        let has_top =
            self.is_at(0, "TOP") && (*self.kind(1) == Kind::Number || self.is_at(1, "(") && self.is_at(3, ")"));
        let top = if has_top { self.after("TOP", Self::primary)? } else { None };
        select.columns.push(self.select_item()?);
        while self.eat(",") && !self.sees("FROM") {
            select.columns.push(self.select_item()?);
        }

        if select.from.is_none() {
            self.from(&mut select)?;
        }
        select.prewhere = self.after("PREWHERE", Self::expr)?;
        select.filter = self.after("WHERE", Self::expr)?;
        self.group_by(&mut select)?;
        select.having = self.after("HAVING", Self::expr)?;
        select.windows = self.after("WINDOW", |parser| parser.list(Self::named_window))?.unwrap_or_default();
        select.qualify = self.after("QUALIFY", Self::expr)?;
        select.order_by = self.after("ORDER BY", |parser| parser.list(Self::filled_order_item))?.unwrap_or_default();
        if select.order_by.iter().any(|item| item.fill.is_some()) {
            select.interpolate = self.after("INTERPOLATE", Self::interpolations)?;
        }

        // Only a BY after it shows that the first LIMIT was a LIMIT BY.
        select.limit = self.limit()?;
        if self.eat("BY") {
            select.limit_by = Some((select.limit, self.list(Self::expr)?));
            select.limit = self.limit()?;
        }
        if top.is_some() && std::mem::replace(&mut select.limit.count, top).is_some() {
            return Err(self.expected("either TOP or LIMIT"));
        }

        select.settings = self.optional_settings()?;
        Ok(Query::Select(select))
    }

    /// Whether `name (columns) AS (` is next.
    fn sees_cte_with_columns(&mut self) -> bool {
        let mut ahead = 2;
        while self.is_name(ahead) && self.is_at(ahead + 1, ",") {
            ahead += 2;
        }
        self.is_name(0)
            && self.is_at(1, "(")
            && [")", "AS", "("].iter().zip(ahead + 1..).all(|(word, at)| self.is_at(at, word))
    }

    /// One item of WITH: a named query, with or without names for its columns, or an expression.
    fn with_item(&mut self, select: &mut Select) -> Result<()> {
        if self.is_name(0) && self.is_at(1, "AS") && self.is_at(2, "(") {
            let name = self.name()?;
            self.at += 1;
            select.ctes.push((name, self.bracketed_query()?));
        } else if self.sees_cte_with_columns() {
            let name = self.name()?;
            self.expect("(")?;
            let column_names = self.list_until(")", Self::name)?;
            self.expect("AS")?;
            let mut query = self.bracketed_query()?;

            // The names of a recursive query are those of its first term, and its later terms must stay in the open.
            let named = if select.is_recursive { first_term(&mut query) } else { &mut query };
            let inner = TableRef::from(TableSource::Subquery(Box::new(named.clone())));
            let renamed = TableRef { alias: Some(name.clone()), column_names, ..inner };
            *named = Query::select(vec![Expr::star()], renamed);
            select.ctes.push((name, query));
        } else {
            select.with.push(self.expr()?);
        }
        Ok(())
    }

    fn group_by(&mut self, select: &mut Select) -> Result<()> {
        if self.eat("GROUP BY") {
            let forms =
                [("ROLLUP (", Grouping::Rollup), ("CUBE (", Grouping::Cube), ("GROUPING SETS (", Grouping::Sets)];
            (select.grouping, select.group_by) = match self.eat_one_of(&forms) {
                Some(grouping) => (grouping, self.list_until(")", Self::expr)?),
                None if self.eat("ALL") => (Grouping::All, Vec::new()),
                None => (Grouping::Plain, self.list(Self::expr)?),
            };
        }

        if let Some(grouping) = self.eat_one_of(&[("WITH ROLLUP", Grouping::Rollup), ("WITH CUBE", Grouping::Cube)]) {
            select.grouping = grouping;
        }
        select.with_totals = self.eat("WITH TOTALS");
        Ok(())
    }

    pub(super) fn order_item(&mut self) -> Result<OrderItem> {
        let expr = self.expr()?;
        let directions = [("DESC", true), ("DESCENDING", true), ("ASC", false), ("ASCENDING", false)];
        let descending = self.eat_one_of(&directions).unwrap_or(false);
        let nulls_first = self.eat_one_of(&[("NULLS FIRST", true), ("NULLS LAST", false)]).unwrap_or(false);
        let collation = self.after("COLLATE", Self::string)?;
        Ok(OrderItem { expr, descending, nulls_first, collation, fill: None })
    }

    /// An item of a SELECT's own ORDER BY, which may go on with WITH FILL.
    fn filled_order_item(&mut self) -> Result<OrderItem> {
        let mut item = self.order_item()?;
        if self.eat("WITH FILL") {
            item.fill = Some(Box::new(Fill {
                from: self.after("FROM", Self::expr)?,
                to: self.after("TO", Self::expr)?,
                step: self.after("STEP", Self::expr)?,
                staleness: self.after("STALENESS", Self::expr)?,
            }));
        }
        Ok(item)
    }

    /// What follows INTERPOLATE. A name alone repeats its value.
    fn interpolations(&mut self) -> Result<Vec<(String, Expr)>> {
        if !self.eat("(") {
            return Ok(Vec::new());
        }
        self.list_until(")", |parser| {
            let name = parser.column_name()?;
            let value = parser.after("AS", Self::expr)?.unwrap_or_else(|| Expr::name(&name));
            Ok((name, value))
        })
    }

    fn limit(&mut self) -> Result<Limit> {
        let mut limit = Limit { count: self.after("LIMIT", Self::expr)?, ..Limit::default() };
        if limit.count.is_some() && self.eat(",") {
            // In `LIMIT offset, count`, the first number was the offset.
            limit.offset = limit.count.replace(self.expr()?);
        } else {
            limit.offset = self.after("OFFSET", Self::expr)?;
        }

        // Standard SQL's `OFFSET n ROWS FETCH FIRST m ROWS ONLY`.
        let row_words = ["ROWS", "ROW"];
        self.eat_any(&row_words);
        if limit.count.is_none() && (self.eat("FETCH FIRST") || self.eat("FETCH NEXT")) {
            limit.count = Some(self.expr()?);
            self.eat_any(&row_words);
            self.eat("ONLY");
        }
        limit.with_ties = self.eat("WITH TIES");
        Ok(limit)
    }
}

fn first_term(query: &mut Query) -> &mut Query {
    match query {
        Query::Union { left, .. } => first_term(left),
        Query::Select(_) => query,
    }
}
