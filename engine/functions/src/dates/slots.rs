//! The windows and slots of equal length that a time falls in.

use tally_types::{Column, DataType, IntervalUnit, Result, bail};

use super::wall::{limits, ticks_per_second};
use crate::call::{Bound, Call, bound, check_size, flat};
use crate::cast::{cast, relayout};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;
use crate::operands::{Side, unary};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("tumble", tumble)
        .takes("(t, interval[, zone])", 2..=3)
        .about(
            "The start and the end of the window that holds a DateTime. They are dates for weeks and longer windows.",
        )
        .example(
            "tumble(toDateTime('2024-05-17 13:47:29'), INTERVAL 1 HOUR)",
            "('2024-05-17 13:00:00','2024-05-17 14:00:00')",
        ),
    declare("tumbleStart", |call| window_edge(call, Side::Left))
        .takes("(t[, interval, zone])", 1..=3)
        .about("The start of the window that `tumble` gives. It also takes that window.")
        .example("tumbleStart(toDateTime('2024-05-17 13:47:29'), INTERVAL 1 HOUR)", "2024-05-17 13:00:00"),
    declare("tumbleEnd", |call| window_edge(call, Side::Right))
        .takes("(t[, interval, zone])", 1..=3)
        .about("The end of the window that `tumble` gives, which is the start of the next.")
        .example("tumbleEnd(toDateTime('2024-05-17 13:47:29'), INTERVAL 1 HOUR)", "2024-05-17 14:00:00"),
    declare("timeSlot", time_slot)
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds down to a half hour of UTC.")
        .example("timeSlot(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:30:00"),
    declare("timeSlots", time_slots)
        .takes("(start, seconds[, size])", 2..=3)
        .about("The starts of the slots that a stretch of time touches. A slot has 1800 seconds, or `size`.")
        .example(
            "timeSlots(toDateTime('2024-05-17 13:47:29'), toUInt32(1200))",
            "['2024-05-17 13:30:00','2024-05-17 14:00:00']",
        ),
];

const HALF_HOUR: i64 = 1800;

fn tumble(call: &Call) -> Bound {
    let (DataType::DateTime(_), Some(&DataType::Interval(unit))) =
        (call.type_of(0), call.args.get(1).map(|arg| &arg.data_type))
    else {
        return Err(call.refusal());
    };
    call.expect("t_s")?;
    call.require(unit >= IntervalUnit::Second)?;

    let start_of = crate::resolve("toStartOfInterval", &call.args, call.settings)?;
    let edge = if unit >= IntervalUnit::Week { DataType::Date } else { start_of.result_type().clone() };
    let plus = call.other("plus", &[&edge, call.type_of(1)])?;
    let zone = call.settings.session_timezone.clone();

    bound(DataType::tuple([edge.clone(), edge.clone()]), move |args, rows| {
        let starts = cast(&start_of.call(args, rows)?, start_of.result_type(), &edge, &zone)?;
        let ends = plus.call(&[starts.clone(), args[1].clone()], rows)?;
        Ok(Column::tuple(vec![starts, ends], rows))
    })
}

fn window_edge(call: &Call, side: Side) -> Bound {
    let (window, kernel) = if call.args.len() == 1 {
        bound(call.type_of(0).clone(), |args, _| Ok(args[0].clone()))?
    } else {
        tumble(call)?
    };
    let edges = window.members();
    call.require(
        matches!(window, DataType::Tuple(_)) && edges.len() == 2 && edges.iter().all(|edge| edge.is_date_or_time()),
    )?;

    let index = usize::from(side == Side::Right);
    bound(edges[index].clone(), move |args, rows| Ok(kernel(args, rows)?.flatten().fields()?[index].clone()))
}

fn time_slot(call: &Call) -> Bound {
    call.expect("ts")?;
    let ticks = ticks_per_second(call.type_of(0)).ok_or_else(|| call.refusal())?;
    bound(DataType::DateTime(call.named_zone(0)?), move |args, _| {
        unary(&args[0], |value: i64| ((value / ticks).clamp(0, u32::MAX.into()) / HALF_HOUR * HALF_HOUR) as u32)
    })
}

fn time_slots(call: &Call) -> Bound {
    let lengths = &call.args[1..];
    let slot = match call.type_of(0) {
        DataType::DateTime(_) if lengths.iter().all(|arg| arg.data_type.is_integer()) => call.type_of(0).clone(),
        DataType::DateTime64(_, zone) if lengths.iter().all(|arg| arg.data_type.is_decimal()) => {
            let scale = call.args.iter().map(|arg| arg.data_type.scale()).max().unwrap_or(0);
            call.require(scale <= 9)?;
            DataType::DateTime64(scale, zone.clone())
        }
        _ => return Err(call.refusal()),
    };

    // Everything is counted in the ticks of the result.
    let ticks = DataType::Decimal { precision: 18, scale: slot.scale() };
    let mut targets = vec![ticks; call.args.len()];
    targets[0] = slot.clone();
    call.with_casts(targets, flat(DataType::array(slot.clone()), move |args, rows| fill_slots(args, rows, &slot)))
}

fn fill_slots(args: &[Column], rows: usize, slot: &DataType) -> Result<Column> {
    let starts = args[0].to_numbers::<i128>()?;
    let durations = args[1].to_numbers::<i128>()?;
    let sizes = crate::operands::integers_or(args, 2, (HALF_HOUR * ticks_per_second(slot).unwrap_or(1)).into())?;
    if sizes.iter().any(|&size| size <= 0) {
        bail!(ILLEGAL_COLUMN, "The slots of timeSlots must have a positive size");
    }

    let (lowest, highest) = limits(slot);
    let slot_numbers = |row: usize| {
        let end = (starts[row] + durations[row]).min(highest.into());
        starts[row].div_euclid(sizes[row])..end.div_euclid(sizes[row]) + 1
    };
    check_size((0..rows).map(slot_numbers).map(|numbers| (numbers.end - numbers.start).max(0) as u128).sum())?;

    let mut offsets = vec![0];
    let mut values: Vec<i64> = Vec::new();
    for row in 0..rows {
        values.extend(slot_numbers(row).map(|number| (number * sizes[row]).max(lowest.into()) as i64));
        offsets.push(values.len() as u64);
    }
    Ok(Column::array(offsets, relayout(&values.into(), slot)?))
}
