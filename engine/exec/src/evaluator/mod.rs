//! Evaluates expressions a column at a time.
//!
//! The branches of `if`, `multiIf`, `and` and `or` are first computed for all rows, which is fastest. A branch that
//! fails is from then on computed only for the rows that reach it, so `if(x = 0, 0, intDiv(1, x))` works.

mod compile;
mod dictionary;
mod set;

use std::sync::Arc;

use dictionary::DictionaryCache;
use tally_functions::{Function, truth};
use tally_plan::Expr;
use tally_types::{ArrayColumn, Block, Buffer, Column, DataType, Error, Result, Settings, bail, selected_rows};

/// A batch is not reserved against the memory budget, so its size has a fixed bound, checked after each large result.
const MOST_BATCH_BYTES: usize = 2 << 30;
const LARGE_COLUMN_BYTES: usize = 4 << 20;

/// A list of expressions, ready to run. It keeps caches, so give each stream a clone: clones share their IN sets.
#[derive(Clone)]
pub struct Evaluator {
    steps: Vec<Step>,
    outputs: Vec<usize>,
}

#[derive(Clone)]
struct Step {
    operation: Operation,
    args: Vec<usize>,
    data_type: DataType,
    branching: Option<Branching>,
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
    In(Arc<set::Membership>),
}

#[derive(Clone, Copy)]
enum Branching {
    If,
    And,
    Or,
}

impl Branching {
    fn of(function: &str) -> Option<Self> {
        match function {
            "if" | "multiIf" => Some(Branching::If),
            "and" => Some(Branching::And),
            "or" => Some(Branching::Or),
            _ => None,
        }
    }

    /// Marks the rows that need the argument after `earlier`, in a call with `count` arguments.
    fn reaching(self, earlier: &[Column], count: usize, rows: usize) -> Result<Vec<u8>> {
        let mut reaching = vec![1; rows];
        for (index, argument) in earlier.iter().enumerate() {
            if matches!(self, Branching::If) && index % 2 == 1 {
                continue;
            }
            let is_own_condition = index + 1 == earlier.len() && earlier.len() < count;
            let holds = truth(argument)?;
            for (row, mark) in reaching.iter_mut().enumerate() {
                *mark &= u8::from(match self {
                    Branching::If => (holds[row] != 0) == is_own_condition,
                    Branching::And => holds[row] != 0 || argument.is_null(row),
                    Branching::Or => holds[row] == 0,
                });
            }
        }
        Ok(reaching)
    }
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

    fn value(&mut self, step: usize, block: &Block, done: &mut [Option<Column>]) -> Result<Column> {
        if let Some(column) = &done[step] {
            return Ok(column.clone());
        }
        let count = self.steps[step].args.len();
        let mut args = Vec::with_capacity(count);
        for index in 0..count {
            let arg = self.steps[step].args[index];
            args.push(match self.steps[step].branching {
                Some(branching) if index > 0 => {
                    let eager = (!self.steps[arg].has_failed).then(|| self.value(arg, block, done));
                    match eager {
                        Some(Ok(column)) => column,
                        _ => self.value_where(arg, block, &branching.reaching(&args, count, block.rows)?)?,
                    }
                }
                _ => self.value(arg, block, done)?,
            });
        }
        let column = self.steps[step].run(&args, block)?;
        done[step] = Some(column.clone());
        if column.byte_size() > LARGE_COLUMN_BYTES
            && done.iter().flatten().map(Column::byte_size).sum::<usize>() > MOST_BATCH_BYTES
        {
            bail!(
                MEMORY_LIMIT_EXCEEDED,
                "The expressions over one batch may take {MOST_BATCH_BYTES} bytes: lower max_block_size"
            );
        }
        Ok(column)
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
        rows.iter().zip(0..).for_each(|(&row, position)| positions[row as usize] = position);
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
            Operation::Call(function) => self
                .cache
                .call(args, |args, rows| function.call(args, rows))
                .map_or_else(|| function.call(args, rows), Ok),
            Operation::In(set) => {
                self.cache.call(args, |args, rows| set.test(args, rows)).map_or_else(|| set.test(args, rows), Ok)
            }
            Operation::MapArrays { arrays, body } => {
                let (arrays, captures) = args.split_at(*arrays);
                let (shape, mut columns) = unfold(arrays)?;
                if !captures.is_empty() {
                    let owners = shape.element_rows();
                    columns.extend(captures.iter().map(|capture| capture.for_repeating().take(&owners)));
                }
                let results = body.project(&Block::new(columns, shape.values.len()))?;
                Ok(Column::array(shape.offsets, results.column(0)?.clone()))
            }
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
