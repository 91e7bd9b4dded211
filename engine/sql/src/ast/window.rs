//! Windows, and the calls that run over them.

use super::{Expr, Literal, OrderItem};

/// What stands in the brackets of `OVER (...)` or `WINDOW name AS (...)`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Window {
    /// The named window that this one adds to.
    pub parent: Option<String>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<OrderItem>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound,
    pub end: FrameBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnits {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound {
    /// UNBOUNDED PRECEDING as a start, and UNBOUNDED FOLLOWING as an end.
    Unbounded,
    CurrentRow,
    Preceding(Expr),
    Following(Expr),
}

impl Window {
    /// Its keys, and the offsets of its frame.
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let mut exprs: Vec<&mut Expr> = self.partition_by.iter_mut().collect();
        exprs.extend(self.order_by.iter_mut().map(|item| &mut item.expr));
        if let Some(frame) = &mut self.frame {
            for bound in [&mut frame.start, &mut frame.end] {
                if let FrameBound::Preceding(offset) | FrameBound::Following(offset) = bound {
                    exprs.push(offset);
                }
            }
        }
        exprs
    }
}

/// What follows OVER.
#[derive(Clone, Debug, PartialEq)]
pub enum Over {
    Name(String),
    Window(Box<Window>),
}

/// `name(parameters)(args) OVER window`
#[derive(Clone, Debug, PartialEq)]
pub struct WindowCall {
    pub name: String,
    pub parameters: Vec<Expr>,
    /// The arguments and then the window's expressions, in one list so that walks over [`Expr::children`] see both.
    pub(super) operands: Vec<Expr>,
    arg_count: usize,
    /// With NULL in the place of each expression.
    over: Over,
}

impl WindowCall {
    pub fn new(name: String, parameters: Vec<Expr>, args: Vec<Expr>, mut over: Over) -> Self {
        let arg_count = args.len();
        let mut operands = args;
        if let Over::Window(window) = &mut over {
            for expr in window.exprs_mut() {
                operands.push(std::mem::replace(expr, Expr::Literal(Literal::Null)));
            }
        }
        WindowCall { name, parameters, operands, arg_count, over }
    }

    pub fn args(&self) -> &[Expr] {
        &self.operands[..self.arg_count]
    }

    pub fn over(&self) -> Over {
        let mut over = self.over.clone();
        if let Over::Window(window) = &mut over {
            for (place, expr) in window.exprs_mut().into_iter().zip(&self.operands[self.arg_count..]) {
                *place = expr.clone();
            }
        }
        over
    }
}
