//! Random types, values and calls, drawn towards the ends of types and the changes of clocks.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tally_exec::stored_keys::described;
use tally_functions::monotonic_functions;
use tally_plan::Expr;
use tally_types::time::{CALENDAR_SECONDS, Change, Clock, SECONDS_PER_DAY as DAY};
use tally_types::{DataType, IntervalUnit, Settings, TimeZone, Value};

/// Each has something odd: it went back over midnight, skipped a day, or moved by other than an hour.
const ZONES: &str = "UTC Europe/Berlin America/New_York Asia/Tokyo America/St_Johns America/Goose_Bay Antarctica/Casey \
    America/Sao_Paulo America/Havana America/Juneau America/Toronto Pacific/Apia Pacific/Kwajalein Pacific/Chatham \
    Australia/Lord_Howe Asia/Kathmandu Asia/Manila Africa/Monrovia Europe/Amsterdam Antarctica/Troll";

const OTHER_TYPES: [&str; 19] = [
    "Bool",
    "UInt8",
    "UInt16",
    "UInt32",
    "UInt64",
    "Int8",
    "Int32",
    "Int64",
    "Float32",
    "Float64",
    "Decimal(9, 2)",
    "Decimal(18, 0)",
    "Decimal(38, 20)",
    "String",
    "LowCardinality(String)",
    "FixedString(2)",
    "UUID",
    "Enum8('b' = -1, 'a' = 2, 'ab' = 3)",
    "Nullable(Int32)",
];

/// One case's source of chance. Its times gather round one change of clocks in one zone.
pub struct Sampler {
    pub random: StdRng,
    /// The zone of most of the case's types and calls.
    pub zone: TimeZone,
    focus: i64,
    /// Whether every time lies near the focus.
    is_dense: bool,
}

fn any_zone(random: &mut StdRng) -> TimeZone {
    let names: Vec<&str> = ZONES.split_whitespace().collect();
    TimeZone::named(names.choose(random).unwrap()).unwrap()
}

impl Sampler {
    pub fn new(seed: u64) -> Sampler {
        let mut random = StdRng::seed_from_u64(seed);
        let zone = any_zone(&mut random);

        let mut changes: Vec<Change> = Clock::new(&zone).changes_after(i64::MIN).take(250).collect();
        if random.random_bool(0.5) && changes.iter().any(Change::goes_back_over_midnight) {
            changes.retain(Change::goes_back_over_midnight);
        }
        let focus = changes.choose(&mut random).map_or(1_700_000_000, |change| change.instant);
        let is_dense = random.random_bool(0.4);
        Sampler { random, zone, focus, is_dense }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    fn some_zone(&mut self) -> TimeZone {
        if self.chance(0.8) { self.zone.clone() } else { any_zone(&mut self.random) }
    }

    pub fn time_type(&mut self) -> DataType {
        let zone = self.chance(0.7).then(|| self.some_zone());
        match self.random.random_range(0..6) {
            0 => DataType::Date,
            1 => DataType::Date32,
            2 => DataType::DateTime64(self.pick(&[0, 3, 9]), zone),
            _ => DataType::DateTime(zone),
        }
    }

    pub fn data_type(&mut self) -> DataType {
        if self.chance(0.6) { self.time_type() } else { DataType::parse(self.pick(&OTHER_TYPES)).unwrap() }
    }

    pub fn value(&mut self, data_type: &DataType) -> Value {
        if data_type.is_nullable() && self.chance(0.2) {
            return Value::Null;
        }
        let data_type = data_type.base();
        if let Some(members) = data_type.enum_values() {
            return Value::Int(self.pick(members.members()).1.into());
        }
        if let Some(range) = data_type.integer_range() {
            let number = if data_type.is_date_or_time() { self.time(data_type) } else { self.number(data_type) };
            return Value::Int(tally_types::Integer::from(number).clamp(*range.start(), *range.end()));
        }
        if data_type.is_float() {
            let whole = self.number(&DataType::Int64) as f64;
            let number = self.pick(&[whole, whole, whole + 0.5, whole / 100.0, 1e300, -f64::INFINITY, f64::NAN]);
            return Value::Float(if *data_type == DataType::Float32 { f64::from(number as f32) } else { number });
        }
        let length = data_type.fixed_width().unwrap_or(self.random.random_range(0..4));
        Value::Str((0..length).map(|_| self.pick(b"\0ab%\xff")).collect())
    }

    fn number(&mut self, data_type: &DataType) -> i128 {
        let unit = 10i128.pow(data_type.scale().into());
        let landmark = self.pick(&[0, 0, 0, 1 << 7, 1 << 8, 1 << 16, 1 << 24, 1 << 32, 1 << 53, 1 << 63, 1 << 64]);
        let sign = self.pick(&[1, 1, -1]);
        unit.saturating_mul(sign * landmark).saturating_add(self.random.random_range(-3..=3))
    }

    fn time(&mut self, data_type: &DataType) -> i128 {
        let ends = [0, u32::MAX.into(), 65_535 * DAY, *CALENDAR_SECONDS.start(), *CALENDAR_SECONDS.end(), i64::MAX];
        let landmark = if self.is_dense || self.chance(0.6) { self.focus } else { self.pick(&ends) };
        let reach = self.pick(if self.is_dense { &[90, 4000] } else { &[2, 4000, 2 * DAY, 400 * DAY] });
        let second = i128::from(landmark) + i128::from(self.random.random_range(-reach..=reach));
        if matches!(data_type, DataType::Date | DataType::Date32) {
            return second.div_euclid(DAY.into());
        }
        let ticks = 10i128.pow(data_type.scale().into());
        second * ticks + self.pick(&[0, 1, ticks - 1]) % ticks
    }

    /// A call in the case's zone, unless the function refuses the arguments.
    pub fn call(&self, name: &str, args: Vec<Expr>) -> Option<Expr> {
        let settings = Settings { session_timezone: self.zone.clone(), ..Settings::default() };
        let function = tally_functions::resolve(name, &described(&args), &settings).ok()?;
        Some(Expr::call(name, args, function.result_type().clone()).in_zone(&self.zone))
    }

    /// The named function with `subject` at position `argument`, and constants of any shape that it takes.
    pub fn call_with_constants(&mut self, name: &str, argument: usize, subject: &Expr) -> Option<Expr> {
        (0..30).find_map(|_| {
            let count = self.random.random_range(argument..3);
            let mut args: Vec<Expr> = (0..count).map(|_| self.constant(&subject.data_type)).collect();
            args.insert(argument, subject.clone());
            self.call(name, args)
        })
    }

    /// A function of `subject` that is monotonic for some arguments, though perhaps not for these.
    pub fn declared_call(&mut self, subject: &Expr) -> Option<Expr> {
        let (name, argument) = *monotonic_functions().choose(&mut self.random)?;
        self.call_with_constants(name, argument, subject)
    }

    fn constant(&mut self, subject: &DataType) -> Expr {
        let unit = self.pick(&IntervalUnit::ALL);
        match self.random.random_range(0..7) {
            0 => text(self.some_zone().name()),
            1 => text(&format!("{unit:?}")),
            2 => text(&self.data_type().to_string()),
            3 => Expr::literal(self.pick(&[0, 1, 3, 9]), self.pick(&[DataType::UInt8, DataType::Int8])),
            4 => Expr::literal(self.value(subject), subject.clone()),
            _ => Expr::literal(self.pick(&[1, 1, 2, 7, 30, 90]), DataType::Interval(unit)),
        }
    }
}

pub fn text(text: &str) -> Expr {
    Expr::literal(text, DataType::String)
}
