//! What the functions' own declarations say of an expression that rows are stored by.

use tally_functions::Arg;
pub use tally_functions::REVISION;
use tally_plan::Expr;

/// What a function is told of its arguments.
pub fn described(args: &[Expr]) -> Vec<Arg> {
    args.iter().map(|arg| Arg { data_type: arg.data_type.clone(), constant: arg.as_literal().cloned() }).collect()
}

/// Whether a key may have had other values before [`REVISION`].
pub fn is_revised(key: &Expr) -> bool {
    key.any(&|expr| {
        expr.as_call().is_some_and(|(name, args)| tally_functions::is_revised(name, &described(args), &expr.data_type))
    })
}
