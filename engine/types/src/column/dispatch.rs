//! Choosing the generic loop for a column, a builder or a type. The choice is made once a batch.

/// Runs `$body` with `$values` bound to the buffer of a flat number column, whichever its width.
///
/// `match_number!(column, values => sum(values), other => refuse(other))`
#[macro_export]
macro_rules! match_number {
    ($column:expr, $values:ident => $body:expr, $($rest:tt)*) => {
        match $column {
            $crate::Column::U8($values) => $body,
            $crate::Column::U16($values) => $body,
            $crate::Column::U32($values) => $body,
            $crate::Column::U64($values) => $body,
            $crate::Column::U128($values) => $body,
            $crate::Column::I8($values) => $body,
            $crate::Column::I16($values) => $body,
            $crate::Column::I32($values) => $body,
            $crate::Column::I64($values) => $body,
            $crate::Column::I128($values) => $body,
            $crate::Column::I256($values) => $body,
            $crate::Column::F32($values) => $body,
            $crate::Column::F64($values) => $body,
            $($rest)*
        }
    };
}

/// [`match_number!`](crate::match_number) for a [`ColumnBuilder`](crate::ColumnBuilder).
#[macro_export]
macro_rules! match_number_builder {
    ($builder:expr, $values:ident => $body:expr, $($rest:tt)*) => {
        match $builder {
            $crate::ColumnBuilder::U8($values) => $body,
            $crate::ColumnBuilder::U16($values) => $body,
            $crate::ColumnBuilder::U32($values) => $body,
            $crate::ColumnBuilder::U64($values) => $body,
            $crate::ColumnBuilder::U128($values) => $body,
            $crate::ColumnBuilder::I8($values) => $body,
            $crate::ColumnBuilder::I16($values) => $body,
            $crate::ColumnBuilder::I32($values) => $body,
            $crate::ColumnBuilder::I64($values) => $body,
            $crate::ColumnBuilder::I128($values) => $body,
            $crate::ColumnBuilder::I256($values) => $body,
            $crate::ColumnBuilder::F32($values) => $body,
            $crate::ColumnBuilder::F64($values) => $body,
            $($rest)*
        }
    };
}

/// Runs `$body` with `$T` naming the [`Native`](crate::Native) of a [`NumberLayout`](crate::NumberLayout).
#[macro_export]
macro_rules! match_number_layout {
    ($layout:expr, $T:ident => $body:expr $(,)?) => {
        match $layout {
            $crate::NumberLayout::U8 => {
                type $T = u8;
                $body
            }
            $crate::NumberLayout::U16 => {
                type $T = u16;
                $body
            }
            $crate::NumberLayout::U32 => {
                type $T = u32;
                $body
            }
            $crate::NumberLayout::U64 => {
                type $T = u64;
                $body
            }
            $crate::NumberLayout::U128 => {
                type $T = u128;
                $body
            }
            $crate::NumberLayout::I8 => {
                type $T = i8;
                $body
            }
            $crate::NumberLayout::I16 => {
                type $T = i16;
                $body
            }
            $crate::NumberLayout::I32 => {
                type $T = i32;
                $body
            }
            $crate::NumberLayout::I64 => {
                type $T = i64;
                $body
            }
            $crate::NumberLayout::I128 => {
                type $T = i128;
                $body
            }
            $crate::NumberLayout::I256 => {
                type $T = $crate::i256;
                $body
            }
            $crate::NumberLayout::F32 => {
                type $T = f32;
                $body
            }
            $crate::NumberLayout::F64 => {
                type $T = f64;
                $body
            }
        }
    };
}

/// Runs `$body` with `$T` naming the [`Native`](crate::Native) that holds a [`DataType`](crate::DataType), else
/// `$otherwise`.
///
/// `match_native_type!(data_type, T => Box::new(Sum::<T>::new()), _ => refuse())`
#[macro_export]
macro_rules! match_native_type {
    ($data_type:expr, $T:ident => $body:expr, _ => $otherwise:expr $(,)?) => {
        match $data_type.number_layout() {
            Some(layout) => $crate::match_number_layout!(layout, $T => $body),
            None => $otherwise,
        }
    };
}

/// Runs `$body` with `$E` naming the narrower [`Exact`](crate::Exact) type that holds the values of all the types.
///
/// `match_exact_type!([from, to], E => rescale::<E>(column, from, to))`
#[macro_export]
macro_rules! match_exact_type {
    ($data_types:expr, $E:ident => $body:expr $(,)?) => {
        if $data_types.into_iter().any(|data_type: &$crate::DataType| data_type.base().exceeds_i128()) {
            type $E = $crate::i256;
            $body
        } else {
            type $E = i128;
            $body
        }
    };
}
