//! A walk that reaches every expression of a statement, and may replace it.

use tally_types::Result;

use super::*;

/// Is given the outermost expressions, and goes further down with [`Expr::rewrite_parts`].
pub trait Rewriter {
    fn expr(&mut self, expr: &mut Expr) -> Result<()>;

    /// A member of a SELECT list.
    fn result(&mut self, column: &mut Expr) -> Result<()> {
        self.expr(column)
    }

    /// A query, at any depth. [`Query::rewrite_parts`] goes into it.
    fn query(&mut self, query: &mut Query) -> Result<()>;
}

fn rewrite_all(exprs: Vec<&mut Expr>, rewriter: &mut dyn Rewriter) -> Result<()> {
    exprs.into_iter().try_for_each(|expr| rewriter.expr(expr))
}

impl Expr {
    /// Hands over what lies directly inside this expression.
    pub fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        match self {
            Expr::Subquery(query) => rewriter.query(query)?,
            Expr::Call { parameters, .. } => rewrite_all(parameters.iter_mut().collect(), rewriter)?,
            Expr::Window(call) => rewrite_all(call.parameters.iter_mut().collect(), rewriter)?,
            Expr::Star { steps, .. } => {
                for step in steps {
                    match step {
                        StarStep::Apply { body, .. } => rewriter.expr(body)?,
                        StarStep::Replace { pairs, .. } => {
                            rewrite_all(pairs.iter_mut().map(|(_, value)| value).collect(), rewriter)?
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
        self.children_mut().iter_mut().try_for_each(|child| rewriter.expr(child))
    }
}

impl Query {
    /// Hands over the expressions and the queries that lie directly inside this query.
    pub fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        match self {
            Query::Select(select) => select.rewrite_parts(rewriter),
            Query::Union { left, right, .. } => {
                rewriter.query(left)?;
                rewriter.query(right)
            }
        }
    }
}

impl Select {
    fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        for (_, query) in &mut self.ctes {
            rewriter.query(query)?;
        }
        for column in &mut self.columns {
            rewriter.result(column)?;
        }
        if let Some(from) = &mut self.from {
            from.source.rewrite_parts(rewriter)?;
        }

        let mut exprs: Vec<&mut Expr> = self.with.iter_mut().chain(&mut self.group_by).collect();
        for join in &mut self.joins {
            match join {
                JoinClause::Array { arrays, .. } => exprs.extend(arrays),
                JoinClause::Table(join) => {
                    let Join { table, on, using, .. } = &mut **join;
                    table.source.rewrite_parts(rewriter)?;
                    exprs.extend(on.iter_mut().chain(using));
                }
            }
        }

        exprs.extend([&mut self.prewhere, &mut self.filter, &mut self.having, &mut self.qualify].into_iter().flatten());
        exprs.extend(self.windows.iter_mut().flat_map(|(_, window)| window.exprs_mut()));
        exprs.extend(self.interpolate.iter_mut().flatten().map(|(_, value)| value));
        for item in &mut self.order_by {
            exprs.push(&mut item.expr);
            if let Some(Fill { from, to, step, staleness }) = item.fill.as_deref_mut() {
                exprs.extend([from, to, step, staleness].into_iter().flatten());
            }
        }

        if let Some((limit, keys)) = &mut self.limit_by {
            exprs.extend(limit.count.iter_mut().chain(&mut limit.offset).chain(keys));
        }
        exprs.extend(self.limit.count.iter_mut().chain(&mut self.limit.offset));
        rewrite_all(exprs, rewriter)
    }
}

impl TableSource {
    fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        match self {
            TableSource::Table(_) => Ok(()),
            TableSource::Function(_, args) | TableSource::View(_, args) => {
                rewrite_all(args.iter_mut().collect(), rewriter)
            }
            TableSource::Subquery(query) => rewriter.query(query),
        }
    }
}

impl ColumnDecl {
    fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let default = self.default.iter_mut().map(|(_, expr)| expr);
        default.chain(self.ttl.iter_mut().flat_map(|ttl| ttl.exprs_mut())).collect()
    }
}

impl ProjectionDecl {
    fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let Select { with, columns, filter, group_by, .. } = &mut self.select;
        [with, columns, group_by, &mut self.order_by].into_iter().flatten().chain(filter).collect()
    }
}

impl Create {
    fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        if let Some(query) = &mut self.query {
            rewriter.query(query)?;
        }
        if let Some(source) = &mut self.like {
            source.rewrite_parts(rewriter)?;
        }

        let mut exprs: Vec<&mut Expr> = self.columns.iter_mut().flat_map(ColumnDecl::exprs_mut).collect();
        exprs.extend(self.indexes.iter_mut().map(|index| &mut index.expr));
        exprs.extend(self.projections.iter_mut().flat_map(ProjectionDecl::exprs_mut));
        exprs.extend(self.constraints.iter_mut().map(|constraint| &mut constraint.condition));
        if let Some(Engine { args, partition_by, primary_key, order_by, sample_by, shard_by, ttl, .. }) =
            &mut self.engine
        {
            exprs.extend(args);
            exprs.extend([partition_by, primary_key, order_by, sample_by, shard_by].into_iter().flatten());
            exprs.extend(ttl.iter_mut().flat_map(TtlDecl::exprs_mut));
        }
        rewrite_all(exprs, rewriter)
    }
}

impl AlterCommand {
    fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        let exprs = match self {
            AlterCommand::ModifyQuery(query) => return rewriter.query(query),
            AlterCommand::AddColumn { columns, .. } => columns.iter_mut().flat_map(ColumnDecl::exprs_mut).collect(),
            AlterCommand::Column { change: ColumnChange::Modify(column, _), .. } => column.exprs_mut(),
            AlterCommand::Index(IndexCommand::Add { index, .. }) => vec![&mut index.expr],
            AlterCommand::Projection(ProjectionCommand::Add { projection, .. }) => projection.exprs_mut(),
            AlterCommand::AddConstraint { constraint, .. } => vec![&mut constraint.condition],
            AlterCommand::Ttl(TtlCommand::Modify(rules)) => rules.iter_mut().flat_map(TtlDecl::exprs_mut).collect(),
            AlterCommand::ModifyOrderBy(expr)
            | AlterCommand::Delete { predicate: expr, .. }
            | AlterCommand::Partition(_, Partition::Value(expr)) => vec![expr],
            AlterCommand::Update { assignments, predicate, .. } => {
                assignments.iter_mut().map(|(_, value)| value).chain([predicate]).collect()
            }
            _ => Vec::new(),
        };
        rewrite_all(exprs, rewriter)
    }
}

impl Statement {
    /// Hands over the statement's expressions and queries. The body of a CREATE FUNCTION is not among them.
    pub fn rewrite_parts(&mut self, rewriter: &mut dyn Rewriter) -> Result<()> {
        match self {
            Statement::Select(query)
            | Statement::Explain(query)
            | Statement::Insert(Insert { source: InsertSource::Select(query), .. }) => rewriter.query(query),
            Statement::Create(create) => create.rewrite_parts(rewriter),
            Statement::Alter { commands, .. } | Statement::ExplainAlter { commands, .. } => {
                commands.iter_mut().try_for_each(|command| command.rewrite_parts(rewriter))
            }
            Statement::Describe(source) => source.rewrite_parts(rewriter),
            Statement::Kill { filter, .. } => rewriter.expr(filter),
            _ => Ok(()),
        }
    }
}
