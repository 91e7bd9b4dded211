//! Evaluates expressions a column at a time.
//!
//! The arguments of a function that [short-circuits](ShortCircuit) are first computed for all rows, which is fastest.
//! One that fails is from then on computed only for the rows that reach it, so `if(x = 0, 0, intDiv(1, x))` works.

mod compile;
mod dictionary;
mod lambdas;
mod set;

use std::sync::Arc;

use dictionary::DictionaryCache;
use tally_functions::{Function, ShortCircuit, truth};
use tally_plan::{Expr, Lookup};
use tally_types::{ArrayColumn, Block, Buffer, Column, DataType, Error, Result, Settings, bail, selected_rows};

/// A batch is not reserved against the memory budget, so its size has a fixed bound, checked after each large result.
const MOST_BATCH_BYTES: usize = 2 << 30;
const LARGE_COLUMN_BYTES: usize = 4 << 20;

/// A list of expressions, ready to run. It keeps caches, so give each stream a clone: clones share their IN sets.
#[derive(Clone)]
pub struct Evaluator {
    /// A step comes after those of its arguments.
    steps: Vec<Step>,
    /// The step of each expression.
    outputs: Vec<usize>,
}

/// One distinct subexpression.
#[derive(Clone)]
struct Step {
    operation: Operation,
    /// The steps that give its arguments.
    args: Vec<usize>,
    data_type: DataType,
    short_circuit: Option<ShortCircuit>,
    /// It has failed as a branch, over rows that might not have reached it.
    has_failed: bool,
    cache: DictionaryCache,
}

#[derive(Clone)]
enum Operation {
    Input(usize),
    Literal(Column),
    Call(Function),
    /// The first `arrays` arguments are the arrays, and the rest the captures.
    MapArrays {
        arrays: usize,
        body: Evaluator,
    },
    /// The first `arrays` arguments are the arrays, the next the initial accumulator, and the rest the captures.
    FoldArrays {
        arrays: usize,
        body: Evaluator,
    },
    In(Arc<set::Membership>),
    Lookup(Box<Lookup>),
}

/// Marks the rows that need the argument after `earlier`, in a call with `count` arguments.
fn rows_reaching(short_circuit: ShortCircuit, earlier: &[Column], count: usize, rows: usize) -> Result<Vec<u8>> {
    let mut reaching = vec![1; rows];
    for (index, argument) in earlier.iter().enumerate() {
        let is_branch = short_circuit == ShortCircuit::Branches && index % 2 == 1;
        if is_branch {
            continue;
        }

        // A branch is reached where its own condition holds, and no earlier one does.
        let is_own_condition = index + 1 == earlier.len() && earlier.len() < count;
        let holds = truth(argument)?;
        for (row, mark) in reaching.iter_mut().enumerate() {
            *mark &= u8::from(match short_circuit {
                ShortCircuit::Branches => (holds[row] != 0) == is_own_condition,
                ShortCircuit::AtFalse => holds[row] != 0 || argument.is_null(row),
                ShortCircuit::AtTrue => holds[row] == 0,
            });
        }
    }
    Ok(reaching)
}

impl Evaluator {
    /// Each call runs in its own time zone, whatever `settings` say.
    pub fn new(exprs: &[Expr], settings: &Settings) -> Result<Self> {
        let mut compiler = compile::Compiler::new(settings);
        let outputs = exprs.iter().map(|expr| compiler.add(expr)).collect::<Result<_>>()?;
        Ok(Evaluator { steps: compiler.steps, outputs })
    }

    /// One column for each expression, in any encoding.
    pub fn evaluate(&mut self, block: &Block) -> Result<Vec<Column>> {
        let mut done = vec![None; self.steps.len()];
        (0..self.outputs.len()).map(|output| self.value(self.outputs[output], block, &mut done)).collect()
    }

    /// [`evaluate`](Self::evaluate), as a block.
    pub fn project(&mut self, block: &Block) -> Result<Block> {
        Ok(Block::new(self.evaluate(block)?, block.rows))
    }

    /// A mark that is not zero for each row where the first expression is neither zero nor NULL.
    pub fn filter_mask(&mut self, block: &Block) -> Result<Buffer<u8>> {
        truth(self.evaluate(block)?.first().ok_or_else(|| Error::internal("a filter without a predicate"))?)
    }

    /// A step's value at every row. `done` holds those that are known for this block.
    fn value(&mut self, step: usize, block: &Block, done: &mut [Option<Column>]) -> Result<Column> {
        if let Some(column) = &done[step] {
            return Ok(column.clone());
        }

        let args = self.arguments(step, block, done)?;
        let column = self.steps[step].run(&args, block)?;
        done[step] = Some(column.clone());

        let is_large = column.byte_size() > LARGE_COLUMN_BYTES;
        if is_large && done.iter().flatten().map(Column::byte_size).sum::<usize>() > MOST_BATCH_BYTES {
            bail!(
                MEMORY_LIMIT_EXCEEDED,
                "The expressions over one batch may take {MOST_BATCH_BYTES} bytes: lower max_block_size"
            );
        }
        Ok(column)
    }

    /// The values of a step's arguments.
    fn arguments(&mut self, step: usize, block: &Block, done: &mut [Option<Column>]) -> Result<Vec<Column>> {
        let count = self.steps[step].args.len();
        let mut args = Vec::with_capacity(count);
        for index in 0..count {
            let arg = self.steps[step].args[index];
            let short_circuit = self.steps[step].short_circuit;
            let Some(short_circuit) = short_circuit.filter(|_| index > 0) else {
                args.push(self.value(arg, block, done)?);
                continue;
            };

            // An error counts only if it comes again, over the rows that reach this argument.
            if !self.steps[arg].has_failed
                && let Ok(column) = self.value(arg, block, done)
            {
                args.push(column);
                continue;
            }
            let reaching = rows_reaching(short_circuit, &args, count, block.rows)?;
            args.push(self.value_where(arg, block, &reaching)?);
        }
        Ok(args)
    }

    /// A step's value at the marked rows, and an arbitrary one elsewhere.
    fn value_where(&mut self, step: usize, block: &Block, marks: &[u8]) -> Result<Column> {
        self.steps[step].has_failed = true;
        let rows = selected_rows(marks);
        if rows.is_empty() {
            return Ok(Column::defaults(&self.steps[step].data_type, block.rows));
        }

        let values = self.value(step, &block.take(&rows), &mut vec![None; self.steps.len()])?;
        let mut positions = vec![0; block.rows];
        for (&row, position) in rows.iter().zip(0..) {
            positions[row as usize] = position;
        }
        Ok(values.take(&positions))
    }
}

impl Step {
    fn run(&mut self, args: &[Column], block: &Block) -> Result<Column> {
        let rows = block.rows;
        match &mut self.operation {
            Operation::Input(index) => block.column(*index).cloned(),
            Operation::Literal(constant) => Ok(constant.repeat_first(rows)),
            _ if rows == 0 => Ok(Column::empty(&self.data_type)),
            Operation::Call(function) if !function.is_deterministic() => function.call(args, rows),
            Operation::Call(function) => match self.cache.call(args, |args, rows| function.call(args, rows)) {
                Some(column) => Ok(column),
                None => function.call(args, rows),
            },
            Operation::In(set) => match self.cache.call(args, |args, rows| set.test(args, rows)) {
                Some(column) => Ok(column),
                None => set.test(args, rows),
            },
            Operation::Lookup(lookup) => {
                let dictionary = lookup.dictionary()?;
                let look_up = |args: &[Column], rows| dictionary.look_up(lookup.wanted, args, rows);
                self.cache.call(args, look_up).map_or_else(|| look_up(args, rows), Ok)
            }
            Operation::MapArrays { arrays, body } => lambdas::map(body, &args[..*arrays], &args[*arrays..]),
            Operation::FoldArrays { arrays, body } => match args.split_at(*arrays) {
                (arrays, [initial, captures @ ..]) => lambdas::fold(body, arrays, initial, captures),
                _ => Err(Error::internal("a fold without an accumulator")),
            },
        }
    }
}

/// The first of some arrays of equal lengths, and the elements of each.
pub(crate) fn unfold(arrays: &[Column]) -> Result<(ArrayColumn, Vec<Column>)> {
    let arrays = arrays.iter().map(|array| array.flatten().arrays().cloned()).collect::<Result<Vec<_>>>()?;
    let first = arrays.first().ok_or_else(|| Error::internal("no array to unfold"))?;
    if arrays.iter().any(|array| array.offsets != first.offsets) {
        bail!(SIZES_OF_ARRAYS_DONT_MATCH, "Arrays that are walked in step must have equal lengths in each row");
    }
    Ok((first.clone(), arrays.iter().map(|array| (*array.values).clone()).collect()))
}
