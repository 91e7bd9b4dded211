//! `uniqHLL12` and `uniqCombined`: exact while a group is small, and then a HyperLogLog sketch of a fixed size.
//!
//! A hash's top bits choose a register, which keeps the most zero bits that any of its hashes ended in, plus one.
//! Taking the two from opposite ends lets a sketch lose precision, and lets a sample of `uniq`'s kind, which is what
//! states of version 1 hold, become a sketch.

use tally_types::key::hash_rows;
use tally_types::{Column, DataType, Result, bail};

use crate::declaration::{Call, Counting, Declaration, OnlyNulls, declare};
use crate::lists::offsets;
use crate::uniq::{self, Sample};
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("uniqCombined", uniq_combined)
        .takes_parameters("[(precision)](x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .opaque_arguments(usize::MAX)
        .about(
            "Distinct values, in a state of at most 2^precision bytes. The precision is from 12 to 20, by default 17.",
        )
        .example("uniqCombined(number % 3) FROM numbers(5)", "3"),
    declare("uniqCombined64", uniq_combined)
        .takes_parameters("[(precision)](x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .opaque_arguments(usize::MAX)
        .about("The same as `uniqCombined`, whose hashes have 64 bits too.")
        .example("uniqCombined64(number % 3) FROM numbers(5)", "3"),
    declare("uniqHLL12", |call| sketch(call, LEAST_PRECISION))
        .takes("(x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .opaque_arguments(usize::MAX)
        .about("Distinct values, in a state of at most 4 KiB.")
        .example("uniqHLL12(number % 3) FROM numbers(5)", "3"),
];

/// A sketch has 2^precision registers.
const LEAST_PRECISION: u32 = 12;
const GREATEST_PRECISION: u32 = 20;

fn uniq_combined(call: &Call) -> Option<AggregateFunction> {
    // Stored table definitions may have any parameter, from when it had no effect.
    let asked = call.parameters.first().and_then(|precision| precision.as_u64()).unwrap_or(17);
    sketch(call, asked.clamp(LEAST_PRECISION.into(), GREATEST_PRECISION.into()) as u32)
}

/// A state is a sample of `uniq`'s kind, and then the registers. Either its hashes or its registers are empty.
fn sketch(call: &Call, precision: u32) -> Option<AggregateFunction> {
    if call.arguments.is_empty() {
        return None;
    }

    // The first field is wider than it was, so that an older coordinator refuses the state and does not misread it.
    let state =
        DataType::tuple([DataType::UInt16, DataType::array(DataType::UInt64), DataType::array(DataType::UInt8)]);
    let function = AggregateFunction::new(state, move || Sketches { precision, groups: Vec::new(), heap_bytes: 0 });

    let function = AggregateFunction { first_state_type: uniq::state_type(), ..function };
    Some(function.then(DataType::UInt64, |states| {
        let mut counts = Vec::with_capacity(states.len());
        for_each_state(states, |_, state| {
            counts.push(if state.registers.is_empty() {
                (state.hashes.len() as u64).unbounded_shl(state.zero_bits.into())
            } else {
                estimate(state.registers)
            });
        })?;
        Ok(counts.into())
    }))
}

/// One row of a column of states.
struct State<'a> {
    zero_bits: u16,
    hashes: &'a [u64],
    registers: &'a [u8],
}

fn for_each_state(states: &Column, mut visit: impl FnMut(usize, State)) -> Result<()> {
    let fields = states.fields()?;
    let zero_bits = fields[0].numbers::<u16>()?;
    let samples = fields[1].arrays()?;
    let sketches = fields[2].arrays()?;
    let all_hashes = samples.values.numbers::<u64>()?;
    let all_registers = sketches.values.numbers::<u8>()?;

    for (row, &zero_bits) in zero_bits.iter().enumerate() {
        let registers = &all_registers[sketches.range(row)];
        let is_sketch = registers.len().is_power_of_two() && registers.len() >= 1 << LEAST_PRECISION;
        if !(registers.is_empty() || is_sketch) || zero_bits >= 64 {
            bail!(INCORRECT_DATA, "A value is not the state of a HyperLogLog sketch");
        }
        visit(row, State { zero_bits, hashes: &all_hashes[samples.range(row)], registers });
    }
    Ok(())
}

/// Ertl's estimator, which is unbiased from few values to many and needs no table of corrections.
fn estimate(registers: &[u8]) -> u64 {
    let mut counts = [0u32; 256];
    for &register in registers {
        counts[register as usize] += 1;
    }
    let size = registers.len() as f64;

    let mut harmonic = 0.0;
    for &count in counts[1..].iter().rev() {
        harmonic = (harmonic + f64::from(count)) / 2.0;
    }

    // The empty registers stand for a series, which converges long before 64 terms unless all are empty.
    let mut power = f64::from(counts[0]) / size;
    let mut series = power;
    for term in 0..64 {
        power *= power;
        series += power * 2f64.powi(term);
    }
    (size * size / (2.0 * std::f64::consts::LN_2) / (harmonic + size * series)).round() as u64
}

#[derive(Clone, Default)]
struct Sketch {
    /// Every hash, until there are registers.
    exact: Sample,
    registers: Vec<u8>,
}

impl Sketch {
    fn heap_bytes(&self) -> usize {
        self.exact.heap_bytes() + self.registers.len()
    }

    #[inline]
    fn add(&mut self, hash: u64, precision: u32) {
        if !self.registers.is_empty() {
            return self.mark(hash);
        }

        // The hashes are given up once they outweigh the registers.
        self.exact.add(if hash == 0 { u64::MAX } else { hash });
        if self.exact.len() > ((1 << precision) / size_of::<u64>()).min(uniq::MOST_HASHES - 1) {
            self.lower_precision_to(precision);
        }
    }

    #[inline]
    fn mark(&mut self, hash: u64) {
        let index = hash >> (64 - self.registers.len().trailing_zeros());
        let register = &mut self.registers[index as usize];
        *register = (*register).max(hash.trailing_zeros() as u8 + 1);
    }

    /// Leaves it with registers, and no more than that precision has.
    #[cold]
    fn lower_precision_to(&mut self, precision: u32) {
        if (1..=1 << precision).contains(&self.registers.len()) {
            return;
        }

        let finer = std::mem::replace(&mut self.registers, vec![0; 1 << precision]);
        if !finer.is_empty() {
            self.merge_registers(&finer);
        }
        for hash in std::mem::take(&mut self.exact).into_hashes() {
            self.mark(hash);
        }
    }

    /// `other` has at least as many.
    fn merge_registers(&mut self, other: &[u8]) {
        let per_register = other.len() / self.registers.len();
        for (register, finer) in self.registers.iter_mut().zip(other.chunks(per_register)) {
            *register = finer.iter().fold(*register, |most, &rank| most.max(rank));
        }
    }

    fn merge(&mut self, state: &State, precision: u32) {
        if !state.registers.is_empty() {
            self.lower_precision_to(precision.min(state.registers.len().trailing_zeros()));
            self.merge_registers(state.registers);
        }

        // A thinned sample has only the hashes of high rank, about 32,768 or more. That decides nearly all registers
        // of the smallest sketch, and each of the others most likely has the highest rank that was thinned out.
        if state.zero_bits > 0 {
            self.lower_precision_to(LEAST_PRECISION);
            for register in &mut self.registers {
                *register = (*register).max(state.zero_bits as u8);
            }
        }

        // Hashes in the order of another table would pile up in this one, so they are taken in another.
        let mut hashes = state.hashes.to_vec();
        hashes.sort_unstable_by_key(|&hash| hash as u32);
        for hash in hashes {
            self.add(hash, precision);
        }
    }
}

struct Sketches {
    precision: u32,
    groups: Vec<Sketch>,
    heap_bytes: usize,
}

impl Sketches {
    /// Changes a group's sketch, and keeps count of the memory.
    #[inline]
    fn change(&mut self, group: usize, change: impl FnOnce(&mut Sketch)) {
        let sketch = &mut self.groups[group];
        self.heap_bytes -= sketch.heap_bytes();
        change(sketch);
        self.heap_bytes += sketch.heap_bytes();
    }
}

impl Accumulator for Sketches {
    fn takes_codes(&self) -> bool {
        true
    }

    fn resize(&mut self, groups: usize) {
        self.groups.resize(groups, Sketch::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let precision = self.precision;
        let hashes = hash_rows(args, groups.rows());
        groups.for_each_run(|group, rows| {
            self.change(group, |sketch| {
                for &hash in &hashes[rows] {
                    sketch.add(hash, precision);
                }
            });
        });
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let precision = self.precision;
        let groups = groups.numbers();
        for_each_state(states, |row, state| self.change(groups[row] as usize, |sketch| sketch.merge(&state, precision)))
    }

    fn take_states(&mut self) -> Result<Column> {
        self.heap_bytes = 0;
        let sketches = std::mem::take(&mut self.groups);
        let rows = sketches.len();
        let hash_offsets = offsets(sketches.iter().map(|sketch| sketch.exact.len() as u64));
        let register_offsets = offsets(sketches.iter().map(|sketch| sketch.registers.len() as u64));

        let mut hashes = Vec::new();
        let mut registers = Vec::new();
        for sketch in sketches {
            hashes.extend(sketch.exact.into_hashes());
            registers.extend(sketch.registers);
        }

        let hashes = Column::array(hash_offsets, hashes.into());
        let registers = Column::array(register_offsets, registers.into());
        Ok(Column::tuple(vec![vec![0u16; rows].into(), hashes, registers], rows))
    }

    fn byte_size(&self) -> usize {
        self.groups.capacity() * size_of::<Sketch>() + self.heap_bytes
    }
}
