//! Functions that keep one row's value: min, max, any, anyLast, argMin and argMax.

use tally_types::{Block, Column, DataType, Native, Result, match_native_type, match_number, selected_rows};

use crate::accumulator::update_rows;
use crate::registry::Call;
use crate::sums::Fold;
use crate::{Accumulator, AggregateFunction, Groups};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Min,
    Max,
    First,
    Last,
}

/// The state is (whether there was a row, the result, what it was picked by if that is another argument).
pub(crate) fn pick(call: &Call, pick: Pick, arguments: usize) -> Option<AggregateFunction> {
    let types = Some(call.arguments.to_vec()).filter(|types| types.len() == arguments)?;
    let (result, state) = (types[0].clone(), DataType::tuple([DataType::UInt8].into_iter().chain(types.clone())));
    let numbers = match (pick, arguments) {
        (Pick::Min | Pick::Max, 1) => match_native_type!(&result, T => Some(extreme::<T>(pick, &state)), _ => None),
        _ => None,
    };
    let defaults = Block::from_columns(types.iter().map(|member| Column::defaults(member, 1).flatten()).collect());
    let function =
        numbers.unwrap_or_else(|| AggregateFunction::new(state, move || Winners::new(pick, defaults.clone())));
    Some(function.then(result, |states| Ok(states.fields()?[1].clone())))
}

/// Feeds the states that have seen a row as rows.
fn merge_as_rows(accumulator: &mut dyn Accumulator, groups: Groups, states: &Column) -> Result<()> {
    let (seen, values) = (states.fields()?[0].numbers::<u8>()?, &states.fields()?[1..]);
    match seen.contains(&0) {
        true => update_rows(accumulator, groups, values, &selected_rows(seen)),
        false => accumulator.update(groups, values),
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

/// Any number replaces a NaN, and a NaN replaces nothing, which makes it the identity of floats.
fn extreme<T: Native>(pick: Pick, state: &DataType) -> AggregateFunction {
    fn with<T: Native, F>(state: &DataType, identity: T, operation: F) -> AggregateFunction
    where
        F: Fn(T, T) -> T + Copy + Send + Sync + 'static,
    {
        let default = T::from_value(&state.members()[1].default_value());
        let identity = if T::IS_FLOAT { T::from_f64(f64::NAN) } else { identity };
        AggregateFunction::new(state.clone(), move || Extreme {
            fold: Fold { states: Vec::new(), identity, operation },
            default,
            seen: Vec::new(),
            all_seen_below: 0,
        })
    }
    let lowest = T::default().sort_bits() as i128;
    match pick {
        Pick::Min => {
            with(state, T::from_i128(!lowest), |kept, new| if new < kept || is_nan(kept) { new } else { kept })
        }
        _ => with(state, T::from_i128(lowest), |kept, new| if new > kept || is_nan(kept) { new } else { kept }),
    }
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
        let (seen, mut kept) = (std::mem::take(&mut self.seen), std::mem::take(&mut self.fold.states));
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
struct Winners {
    pick: Pick,
    /// The last column is the one compared.
    chunks: Vec<Block>,
    places: Vec<Place>,
    /// If numbers are compared, how good each group's is.
    merits: Vec<u64>,
    stored_rows: usize,
    stored_bytes: usize,
}

impl Winners {
    fn new(pick: Pick, defaults: Block) -> Self {
        Winners {
            pick,
            chunks: vec![defaults],
            places: Vec::new(),
            merits: Vec::new(),
            stored_rows: 0,
            stored_bytes: 0,
        }
    }

    /// Each group's row, in order.
    fn rows(&self) -> Result<Block> {
        let starts = crate::bag::offsets(self.chunks.iter().map(|chunk| chunk.rows as u64));
        let rows: Vec<u32> = self.places.iter().map(|place| starts[place.chunk as usize] as u32 + place.row).collect();
        Ok(Block::concat(&self.chunks)?.take(&rows))
    }

    fn sweep(&mut self) -> Result<()> {
        let rows = self.rows()?;
        (self.stored_rows, self.stored_bytes) = (rows.rows, rows.byte_size());
        self.chunks.splice(1.., [rows]);
        let seen = self.places.iter_mut().zip(0..).filter(|(place, _)| place.chunk > 0);
        seen.for_each(|(place, row)| *place = Place { chunk: 1, row });
        Ok(())
    }
}

/// Moves each group's place to its best row of the new chunk, if that beats its own. Gives the groups that moved.
fn contest(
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
fn merits<T: Native>(values: &[T], pick: Pick) -> Option<Vec<u64>> {
    let flip = if pick == Pick::Min { u64::MAX } else { 0 };
    let merit = |&value: &T| if is_nan(value) { 0 } else { value.sort_bits() as u64 ^ flip };
    (size_of::<T>() <= 8).then(|| values.iter().map(merit).collect())
}

impl Accumulator for Winners {
    fn takes_codes(&self) -> bool {
        true
    }

    fn resize(&mut self, groups: usize) {
        self.places.resize(groups, Place::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let (groups, chunk, by, pick) = (groups.numbers(), self.chunks.len() as u32, args.len() - 1, self.pick);
        let (places, chunks) = (self.places.as_mut_slice(), &self.chunks);
        let moved = if let Pick::First | Pick::Last = pick {
            contest(places, chunk, &groups, |_, _, place| pick == Pick::Last || place.chunk == 0)
        } else if let Some(merits) = match_number!(&args[by], values => merits(values, pick), _ => None) {
            self.merits.resize(places.len(), 0);
            contest(places, chunk, &groups, |row, group, place| {
                let wins = place.chunk == 0 || merits[row] > self.merits[group];
                wins.then(|| self.merits[group] = merits[row]).is_some()
            })
        } else {
            contest(places, chunk, &groups, |row, _, place| {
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
        let renumber = |(&group, row): (&u32, u32)| std::mem::replace(&mut places[group as usize].row, row);
        let winners = Block::from_columns(args.to_vec()).take(&moved.iter().zip(0..).map(renumber).collect::<Vec<_>>());
        let winners = winners.flatten();
        self.stored_rows += winners.rows;
        self.stored_bytes += winners.byte_size();
        self.chunks.push(winners);
        if self.stored_rows > 3 * self.places.len() + 64 { self.sweep() } else { Ok(()) }
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        merge_as_rows(self, groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        let (seen, rows) =
            (self.places.iter().map(|place| u8::from(place.chunk > 0)).collect::<Vec<_>>(), self.rows()?);
        *self = Winners::new(self.pick, self.chunks.swap_remove(0));
        Ok(Column::tuple([vec![seen.into()], rows.columns].concat(), rows.rows))
    }

    fn byte_size(&self) -> usize {
        self.stored_bytes + 8 * (self.places.capacity() + self.merits.capacity())
    }
}
