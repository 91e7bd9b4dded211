//! Binding a function to argument types, and calling it. The rules for NULL, LowCardinality and constants that all
//! functions share are applied here, around their kernels.

use std::sync::Arc;

use tally_types::{Block, Column, ColumnBuilder, DataType, Result, Settings, bail, selected_rows, suggestion};

use crate::call::{Arg, Call, Kernel, check_size};
use crate::declaration::{Constants, Declaration, Nulls};
use crate::json::dynamic::bind_over_dynamic;
use crate::registry::{declarations, find};

/// A function over arguments of known types.
#[derive(Clone)]
pub struct Function {
    declaration: &'static Declaration,
    result_type: DataType,
    kernel: Kernel,
    /// Its first argument is read where it lies, in any encoding.
    indexes_in_place: bool,
}

/// Finds a function by a name or an alias in any case, and checks that it takes these arguments.
pub fn resolve(name: &str, args: &[Arg], settings: &Settings) -> Result<Function> {
    let Some(declaration) = find(name) else {
        let known = declarations().map(|declaration| declaration.name);
        bail!(UNKNOWN_FUNCTION, "Unknown function {name}{}", suggestion(name, known));
    };
    check_arity(declaration, args)?;

    if let Some(result_type) = valueless_result(declaration, args) {
        let data_type = result_type.clone();
        let kernel: Kernel = Arc::new(move |_, rows| Ok(Column::defaults(&data_type, rows)));
        return Ok(Function { declaration, result_type, kernel, indexes_in_place: false });
    }

    if !declaration.sees_nulls() && args.iter().any(|arg| arg.data_type.is_dynamic()) {
        let (result_type, kernel) = bind_over_dynamic(declaration, args, settings)?;
        return Ok(Function { declaration, result_type, kernel, indexes_in_place: false });
    }

    let seen = args.iter().map(|arg| as_seen_by(declaration, arg)).collect();
    let call = Call { declaration, args: seen, declared: args, settings };
    let (mut result_type, mut kernel) = (declaration.resolver)(&call)?;

    if !declaration.sees_nulls() && args.iter().any(|arg| arg.data_type.is_nullable()) {
        kernel = propagating_nulls(kernel, result_type.clone());
        result_type = result_type.nullable();
    }
    if result_type == DataType::Dynamic {
        // In SQL every Dynamic may be NULL, even what `coalesce` gives.
        let without_nulls = kernel;
        kernel = Arc::new(move |args, rows| Ok(Column::nullable(vec![0; rows], without_nulls(args, rows)?)));
        result_type = DataType::dynamic();
    }
    if gives_low_cardinality(declaration, args, &result_type) {
        result_type = DataType::LowCardinality(Box::new(result_type));
    }

    let indexes_in_place = declaration.indexes_in_place && matches!(args[0].data_type, DataType::Array(_));
    Ok(Function { declaration, result_type, kernel, indexes_in_place })
}

fn check_arity(declaration: &Declaration, args: &[Arg]) -> Result<()> {
    let is_excused =
        declaration.nulls == Nulls::PropagateAtAnyArity && args.iter().any(|arg| arg.data_type == DataType::null());
    if !declaration.arity.contains(&args.len()) && !is_excused {
        let Declaration { name, signature, .. } = declaration;
        bail!(
            NUMBER_OF_ARGUMENTS_DOESNT_MATCH,
            "Function {name} cannot take {} arguments; call it as {name}{signature}",
            args.len()
        );
    }
    Ok(())
}

/// The result type of a call that has no value to compute, because an argument is a bare NULL, or is Nothing, the
/// type of the elements of `[]`.
fn valueless_result(declaration: &Declaration, args: &[Arg]) -> Option<DataType> {
    let deciding = match declaration.nulls {
        Nulls::Propagate | Nulls::PropagateAtAnyArity => args,
        Nulls::SeenExceptAsArray => &args[..1],
        Nulls::Seen => return None,
    };
    [DataType::null(), DataType::Nothing]
        .into_iter()
        .find(|valueless| deciding.iter().any(|arg| arg.data_type.plain() == valueless))
}

/// An argument without LowCardinality, and without NULL unless the function sees it.
fn as_seen_by(declaration: &Declaration, arg: &Arg) -> Arg {
    if declaration.sees_nulls() {
        return Arg { data_type: arg.data_type.deeply_plain(), constant: arg.constant.clone() };
    }

    let data_type = arg.data_type.base().deeply_plain();
    let constant = match &arg.constant {
        Some(value) if value.is_null() => Some(data_type.default_value()),
        other => other.clone(),
    };
    Arg { data_type, constant }
}

/// A function of one LowCardinality argument and constants has few values too.
fn gives_low_cardinality(declaration: &Declaration, args: &[Arg], result_type: &DataType) -> bool {
    let is_low_cardinality = |arg: &Arg| matches!(arg.data_type, DataType::LowCardinality(_));
    let mut varying = args.iter().filter(|arg| arg.constant.is_none() || is_low_cardinality(arg));
    let has_one_subject = varying.next().is_some_and(is_low_cardinality) && varying.next().is_none();

    has_one_subject
        && (!declaration.sees_nulls() || declaration.keeps_low_cardinality)
        && result_type.can_be_nullable()
        && !result_type.base().is_decimal()
        && !matches!(result_type.base(), DataType::Json(_) | DataType::Dynamic)
        && !matches!(result_type, DataType::LowCardinality(_))
}

/// NULL in gives NULL out. If the values under the NULLs make the kernel fail, it runs again without those rows.
fn propagating_nulls(kernel: Kernel, result_type: DataType) -> Kernel {
    Arc::new(move |args, rows| {
        let mut nulls = vec![0; rows];
        let values = Block::new(args.iter().map(|arg| strip_nulls(arg, &mut nulls)).collect(), rows);

        let result = match kernel(&values.columns, rows) {
            Ok(result) => result,
            Err(_) => call_without_null_rows(&kernel, &values, &nulls, &result_type)?,
        };
        Ok(if result_type.can_be_nullable() { Column::nullable(nulls, result) } else { result })
    })
}

/// The values of a flat or constant column. Its NULL rows are added to the marks in `nulls`.
fn strip_nulls(column: &Column, nulls: &mut [u8]) -> Column {
    if let Column::Const(constant) = column {
        if constant.value.is_null(0) {
            nulls.fill(1);
        }
        return constant.value.split_nulls().1.repeat_first(nulls.len());
    }

    let (marks, values) = column.split_nulls();
    for (null, mark) in nulls.iter_mut().zip(marks.into_iter().flatten()) {
        *null |= mark;
    }
    values.clone()
}

/// Gives a value for every row, though those of the NULL rows mean nothing.
fn call_without_null_rows(kernel: &Kernel, args: &Block, nulls: &[u8], result_type: &DataType) -> Result<Column> {
    let is_present: Vec<u8> = nulls.iter().map(|null| null ^ 1).collect();
    let present = selected_rows(&is_present);
    if present.is_empty() {
        return Ok(Column::defaults(result_type, args.rows));
    }

    let mut positions = vec![0; args.rows];
    for (&row, position) in present.iter().zip(0..) {
        positions[row as usize] = position;
    }
    let results = kernel(&args.take(&present).columns, present.len())?;
    Ok(results.take(&positions))
}

impl Function {
    pub fn result_type(&self) -> &DataType {
        &self.result_type
    }

    /// Whether equal arguments give equal results, so that a call may be folded or shared between rows.
    pub fn is_deterministic(&self) -> bool {
        self.declaration.may_fold()
    }

    /// Whether its result follows from the types of its arguments, so that any values may stand in for them.
    pub fn reads_only_types(&self) -> bool {
        self.declaration.constants == Constants::OnlyTypesMatter
    }

    /// Takes columns in any encoding.
    pub fn call(&self, args: &[Column], rows: usize) -> Result<Column> {
        if rows == 0 {
            return Ok(Column::empty(&self.result_type));
        }
        if self.is_deterministic() && args.iter().all(|arg| matches!(arg, Column::Const(_))) {
            let first_row: Vec<Column> = args.iter().map(|arg| arg.repeat_first(1)).collect();
            return Ok((self.kernel)(&first_row, 1)?.repeat_first(rows));
        }

        let (in_place, others) = args.split_at(usize::from(self.indexes_in_place));
        let encoded = others.iter().filter(|arg| matches!(arg, Column::Const(_) | Column::Dict(_)));
        let batch_rows = Block::new(encoded.cloned().collect(), rows).batch_rows(rows);
        if batch_rows < rows {
            return self.call_in_pieces(&Block::new(args.to_vec(), rows), batch_rows);
        }

        // Kernels take constants, but not dictionaries.
        let mut columns = Vec::with_capacity(args.len());
        columns.extend_from_slice(in_place);
        for arg in others {
            columns.push(if matches!(arg, Column::Dict(_)) { arg.flatten() } else { arg.clone() });
        }
        (self.kernel)(&columns, rows)
    }

    /// A kernel may copy a constant or a dictionary's entry for each row, so large ones go a few rows at a time.
    fn call_in_pieces(&self, args: &Block, piece_rows: usize) -> Result<Column> {
        let mut results = ColumnBuilder::new(&self.result_type);
        for start in (0..args.rows).step_by(piece_rows) {
            let piece = args.slice(start..args.rows.min(start + piece_rows));
            results.extend(&self.call(&piece.columns, piece.rows)?, 0..piece.rows)?;
            check_size(results.byte_size() as u128)?;
        }
        Ok(results.finish())
    }
}
