//! Summing a Nested column that stands for a map: some of its arrays hold the keys, and the others the values.

use tally_aggregates::AggregateFunction;
use tally_functions::cast_exactly;
use tally_plan::{ColumnId, TableSchema};
use tally_types::{Block, Column, DataType, Result, TimeZone};

use super::columns::aggregate;

pub(super) struct MapFold {
    /// The positions of the arrays of keys.
    keys: Vec<usize>,
    /// The position and the type of each array of values.
    values: Vec<(usize, DataType)>,
    sum_map: AggregateFunction,
}

impl MapFold {
    pub fn new(
        key_ids: &[ColumnId],
        value_ids: &[ColumnId],
        schema: &TableSchema,
        position_of: &dyn Fn(&ColumnId) -> Result<usize>,
    ) -> Result<MapFold> {
        let key_type = DataType::tuple(key_ids.iter().filter_map(|&id| schema.type_of(id).element()));
        let mut arguments = vec![DataType::array(key_type)];
        let mut values = Vec::new();
        for id in value_ids {
            arguments.push(schema.type_of(*id));
            values.push((position_of(id)?, schema.type_of(*id)));
        }

        let keys = key_ids.iter().map(position_of).collect::<Result<_>>()?;
        Ok(MapFold { keys, values, sum_map: aggregate("sumMap", arguments)? })
    }

    /// The position of an array that is empty where the map is.
    pub fn first_value(&self) -> Option<usize> {
        self.values.first().map(|(position, _)| *position)
    }

    /// Puts each group's map into `folded`, and marks in `overflowed` the groups whose sums do not fit.
    pub fn fold(
        &self,
        block: &Block,
        groups: &[u32],
        folded: &mut [Option<Column>],
        overflowed: &mut [u8],
    ) -> Result<()> {
        let mut args = vec![self.key_tuples(block)?];
        args.extend(self.values.iter().map(|(position, _)| block.columns[*position].clone()));
        let states = self.sum_map.accumulate(groups, overflowed.len(), &args)?;
        let sums = self.sum_map.finish(&states)?;
        let sums = sums.fields()?;

        let keys = sums[0].arrays()?;
        for (&position, key) in self.keys.iter().zip(keys.values.fields()?) {
            folded[position] = Some(Column::array(keys.offsets.clone(), key.clone()));
        }

        // The sums are wider than their columns.
        let wide_types = self.sum_map.result_type.members();
        for (index, (position, data_type)) in self.values.iter().enumerate() {
            let (narrow, unfit) = cast_exactly(&sums[index + 1], wide_types[index + 1], data_type, &TimeZone::UTC)?;
            let may_round = data_type.element().is_some_and(|element| element.is_float());
            if !may_round {
                for (overflowed, unfit) in overflowed.iter_mut().zip(unfit) {
                    *overflowed |= unfit;
                }
            }
            folded[*position] = Some(narrow);
        }
        Ok(())
    }

    /// The arrays of keys, as one array of tuples.
    fn key_tuples(&self, block: &Block) -> Result<Column> {
        let mut arrays = Vec::new();
        for &position in &self.keys {
            arrays.push(block.columns[position].flatten().arrays()?.clone());
        }
        let fields = arrays.iter().map(|array| (*array.values).clone()).collect();
        Ok(Column::array(arrays[0].offsets.clone(), Column::tuple(fields, arrays[0].values.len())))
    }
}
