//! Functions that keep one row's value: min, max, any, anyLast, argMin and argMax.

use tally_types::{Block, Column, DataType, Native, Result, match_native_type, match_number, selected_rows};

use crate::accumulator::update_rows;
use crate::declaration::{Call, Declaration, Digits, Folding, OnlyNulls, RowOrder, declare};
use crate::sums::Fold;
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("min", |call| pick(call, Pick::Min, 1))
        .aliases(&["bool_and"])
        .takes("(x)")
        .folds(Folding::Directly)
        .digits(Digits::PassedOn)
        .about("The least value.")
        .example("min(arrayJoin([5, 2, 9, 4]))", "2"),
    declare("max", |call| pick(call, Pick::Max, 1))
        .aliases(&["bool_or"])
        .takes("(x)")
        .folds(Folding::Directly)
        .digits(Digits::PassedOn)
        .about("The greatest value.")
        .example("max(arrayJoin([5, 2, 9, 4]))", "9"),
    declare("any", |call| pick(call, Pick::First, 1))
        .aliases(&["arbitrary", "any_value", "first_value"])
        .takes("(x)")
        .row_order(RowOrder::Matters)
        .folds(Folding::Directly)
        .digits(Digits::PassedOn)
        .opaque_arguments(1)
        .about("The first value met.")
        .example("any(arrayJoin([5, 2, 9, 4]))", "5"),
    declare("anyLast", |call| pick(call, Pick::Last, 1))
        .aliases(&["last_value"])
        .takes("(x)")
        .row_order(RowOrder::LastWins)
        .folds(Folding::Directly)
        .digits(Digits::PassedOn)
        .opaque_arguments(1)
        .about("The last value met.")
        .example("anyLast(arrayJoin([5, 2, 9, 4]))", "4"),
    declare("any_respect_nulls", |call| pick(call, Pick::First, 1))
        .aliases(&[
            "anyRespectNulls",
            "any_value_respect_nulls",
            "anyValueRespectNulls",
            "first_value_respect_nulls",
            "firstValueRespectNulls",
        ])
        .takes("(x)")
        .only_nulls(OnlyNulls::AreValues)
        .row_order(RowOrder::Matters)
        .folds(Folding::Directly)
        .opaque_arguments(1)
        .about("The first value met, even if it is NULL. `any(x) RESPECT NULLS` is the same.")
        .example("any_respect_nulls(arrayJoin([NULL, 2])) IS NULL", "1"),
    declare("anyLast_respect_nulls", |call| pick(call, Pick::Last, 1))
        .aliases(&["anyLastRespectNulls", "last_value_respect_nulls", "lastValueRespectNulls"])
        .takes("(x)")
        .only_nulls(OnlyNulls::AreValues)
        .row_order(RowOrder::LastWins)
        .folds(Folding::Directly)
        .opaque_arguments(1)
        .about("The last value met, even if it is NULL.")
        .example("anyLast_respect_nulls(arrayJoin([2, NULL])) IS NULL", "1"),
    declare("argMin", |call| pick(call, Pick::Min, 2))
        .aliases(&["min_by"])
        .takes("(x, by)")
        .row_order(RowOrder::Matters)
        .digits(Digits::PassedOn)
        .opaque_arguments(1)
        .about("`x` from the row with the least `by`.")
        .example("argMin(arrayJoin(['pear', 'fig', 'banana']) AS fruit, length(fruit))", "fig"),
    declare("argMax", |call| pick(call, Pick::Max, 2))
        .aliases(&["max_by"])
        .takes("(x, by)")
        .row_order(RowOrder::Matters)
        .digits(Digits::PassedOn)
        .opaque_arguments(1)
        .about("`x` from the row with the greatest `by`.")
        .example("argMax(arrayJoin(['pear', 'banana', 'fig']) AS fruit, length(fruit))", "banana"),
];

/// Which row of a group is kept.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Min,
    Max,
    First,
    Last,
}

/// The state is (whether there was a row, the result, what it was picked by if that is another argument).
pub(crate) fn pick(call: &Call, pick: Pick, arguments: usize) -> Option<AggregateFunction> {
    if call.arguments.len() != arguments {
        return None;
    }
    let types = call.arguments;
    let result = types[0].clone();
    let state = DataType::tuple([DataType::UInt8].into_iter().chain(types.iter().cloned()));

    // The least or the greatest of plain numbers needs no more than a fold.
    let numbers = match (pick, arguments) {
        (Pick::Min, 1) => match_native_type!(&result, T => Some(least::<T>(&state)), _ => None),
        (Pick::Max, 1) => match_native_type!(&result, T => Some(greatest::<T>(&state)), _ => None),
        _ => None,
    };

    let defaults = Block::from_columns(types.iter().map(|member| Column::defaults(member, 1).flatten()).collect());
    let function =
        numbers.unwrap_or_else(|| AggregateFunction::new(state, move || PickedRows::new(pick, defaults.clone())));
    Some(function.then(result, |states| Ok(states.fields()?[1].clone())))
}

/// Feeds the states that have seen a row as rows.
fn merge_as_rows(accumulator: &mut dyn Accumulator, groups: Groups, states: &Column) -> Result<()> {
    let seen = states.fields()?[0].numbers::<u8>()?;
    let values = &states.fields()?[1..];
    if seen.contains(&0) {
        update_rows(accumulator, groups, values, &selected_rows(seen))
    } else {
        accumulator.update(groups, values)
    }
}

/// The least or greatest number.
struct Extreme<T, F> {
    fold: Fold<T, F>,
    default: T,
    seen: Vec<u8>,
    /// The groups below this have all been seen.
    all_seen_below: usize,
}

#[inline(always)]
fn is_nan<T: Native>(value: T) -> bool {
    T::IS_FLOAT && value.as_f64().is_nan()
}

fn least<T: Native>(state: &DataType) -> AggregateFunction {
    extreme(state, T::HIGHEST, |kept, new| if new < kept || is_nan(kept) { new } else { kept })
}

fn greatest<T: Native>(state: &DataType) -> AggregateFunction {
    extreme(state, T::LOWEST, |kept, new| if new > kept || is_nan(kept) { new } else { kept })
}

/// Any number replaces a NaN, and a NaN replaces nothing, which makes it the identity of floats.
fn extreme<T: Native, F>(state: &DataType, integer_identity: T, operation: F) -> AggregateFunction
where
    F: Fn(T, T) -> T + Copy + Send + Sync + 'static,
{
    let default = T::from_value(&state.members()[1].default_value());
    let identity = if T::IS_FLOAT { T::from_f64(f64::NAN) } else { integer_identity };
    AggregateFunction::new(state.clone(), move || Extreme {
        fold: Fold { states: Vec::new(), identity, operation },
        default,
        seen: Vec::new(),
        all_seen_below: 0,
    })
}

impl<T: Native, F: Fn(T, T) -> T + Copy + Send> Accumulator for Extreme<T, F> {
    fn resize(&mut self, groups: usize) {
        self.seen.resize(groups, 0);
        self.fold.states.resize(groups, self.fold.identity);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.fold.add(groups, args[0].numbers::<T>()?);
        if self.all_seen_below < self.seen.len() {
            groups.for_each_run(|group, _| self.seen[group] = 1);
            self.all_seen_below += self.seen[self.all_seen_below..].iter().take_while(|&&seen| seen != 0).count();
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        merge_as_rows(self, groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        let seen = std::mem::take(&mut self.seen);
        let mut kept = std::mem::take(&mut self.fold.states);

        // A group without rows still holds the fold's identity.
        let doubtful = kept.iter_mut().zip(&seen).skip(std::mem::take(&mut self.all_seen_below));
        doubtful.filter(|(_, seen)| **seen == 0).for_each(|(kept, _)| *kept = self.default);

        let rows = seen.len();
        Ok(Column::tuple(vec![seen.into(), kept.into()], rows))
    }

    fn byte_size(&self) -> usize {
        self.seen.capacity() * (1 + size_of::<T>())
    }
}

/// Where a group's row lies. Chunk 0 is the row of defaults, for a group that has none.
#[derive(Clone, Copy, Default)]
struct Place {
    chunk: u32,
    row: u32,
}

/// For any types. Each batch leaves a chunk of the rows that won in it, and beaten rows are swept out now and then.
struct PickedRows {
    pick: Pick,
    /// The last column is the one compared.
    chunks: Vec<Block>,
    places: Vec<Place>,
    /// If numbers are compared, how good each group's is.
    ranks: Vec<u64>,
    stored_rows: usize,
    stored_bytes: usize,
}

impl PickedRows {
    fn new(pick: Pick, defaults: Block) -> Self {
        PickedRows {
            pick,
            chunks: vec![defaults],
            places: Vec::new(),
            ranks: Vec::new(),
            stored_rows: 0,
            stored_bytes: 0,
        }
    }

    /// Each group's row, in order.
    fn rows(&self) -> Result<Block> {
        let starts = crate::lists::offsets(self.chunks.iter().map(|chunk| chunk.rows as u64));
        let rows: Vec<u32> = self.places.iter().map(|place| starts[place.chunk as usize] as u32 + place.row).collect();
        Ok(Block::concat(&self.chunks)?.take(&rows))
    }

    /// Drops the beaten rows, which leaves one chunk beside the defaults.
    fn sweep(&mut self) -> Result<()> {
        let rows = self.rows()?;
        self.stored_rows = rows.rows;
        self.stored_bytes = rows.byte_size();
        self.chunks.splice(1.., [rows]);

        let seen = self.places.iter_mut().zip(0..).filter(|(place, _)| place.chunk > 0);
        seen.for_each(|(place, row)| *place = Place { chunk: 1, row });
        Ok(())
    }
}

/// Moves each group's place to its best row of the new chunk, if that beats its own. Gives the groups that moved.
fn move_to_best_rows(
    places: &mut [Place],
    chunk: u32,
    groups: &[u32],
    mut wins: impl FnMut(usize, usize, Place) -> bool,
) -> Vec<u32> {
    let mut moved = Vec::new();
    for (row, &group) in groups.iter().enumerate() {
        let place = &mut places[group as usize];
        if wins(row, group as usize, *place) {
            moved.extend((place.chunk != chunk).then_some(group));
            *place = Place { chunk, row: row as u32 };
        }
    }
    moved
}

/// Higher for a better number, and lowest for NaN.
fn ranks<T: Native>(values: &[T], pick: Pick) -> Option<Vec<u64>> {
    let flip = if pick == Pick::Min { u64::MAX } else { 0 };
    let rank = |&value: &T| if is_nan(value) { 0 } else { value.sort_bits() as u64 ^ flip };
    (size_of::<T>() <= 8).then(|| values.iter().map(rank).collect())
}

impl Accumulator for PickedRows {
    fn takes_codes(&self) -> bool {
        true
    }

    fn resize(&mut self, groups: usize) {
        self.places.resize(groups, Place::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let groups = groups.numbers();
        let chunk = self.chunks.len() as u32;
        let by = args.len() - 1;
        let pick = self.pick;
        let places = self.places.as_mut_slice();
        let chunks = &self.chunks;

        let moved = if let Pick::First | Pick::Last = pick {
            move_to_best_rows(places, chunk, &groups, |_, _, place| pick == Pick::Last || place.chunk == 0)
        } else if let Some(ranks) = match_number!(&args[by], values => ranks(values, pick), _ => None) {
            self.ranks.resize(places.len(), 0);
            move_to_best_rows(places, chunk, &groups, |row, group, place| {
                let wins = place.chunk == 0 || ranks[row] > self.ranks[group];
                if wins {
                    self.ranks[group] = ranks[row];
                }
                wins
            })
        } else {
            move_to_best_rows(places, chunk, &groups, |row, _, place| {
                let kept = chunks.get(place.chunk as usize).map_or(&args[by], |chunk| &chunk.columns[by]);
                let ordering = match (&args[by], kept) {
                    (Column::Str(new), Column::Str(kept)) => new.get(row).cmp(kept.get(place.row as usize)),
                    (new, kept) => new.compare(row, kept, place.row as usize),
                };
                place.chunk == 0 || if pick == Pick::Min { ordering.is_lt() } else { ordering.is_gt() }
            })
        };
        if moved.is_empty() {
            return Ok(());
        }

        // The new chunk keeps only the rows that won, so their places are numbered again.
        let renumber = |(&group, row): (&u32, u32)| std::mem::replace(&mut places[group as usize].row, row);
        let winning_rows: Vec<u32> = moved.iter().zip(0..).map(renumber).collect();
        let winners = Block::from_columns(args.to_vec()).take(&winning_rows).flatten();
        self.stored_rows += winners.rows;
        self.stored_bytes += winners.byte_size();
        self.chunks.push(winners);

        if self.stored_rows > 3 * self.places.len() + 64 { self.sweep() } else { Ok(()) }
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        merge_as_rows(self, groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        let seen: Vec<u8> = self.places.iter().map(|place| u8::from(place.chunk > 0)).collect();
        let rows = self.rows()?;
        *self = PickedRows::new(self.pick, self.chunks.swap_remove(0));
        Ok(Column::tuple([vec![seen.into()], rows.columns].concat(), rows.rows))
    }

    fn byte_size(&self) -> usize {
        self.stored_bytes + 8 * (self.places.capacity() + self.ranks.capacity())
    }
}
