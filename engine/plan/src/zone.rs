//! The time zone of an expression.
//!
//! A call carries the zone in which it reads times, so an expression means the same in every session and on every
//! shard, and two expressions that are equal give equal values. A call that no zone can affect always says UTC, so that
//! it equals its twin from another session: that is how a query finds a table's key.

use tally_types::{DataType, Result, TimeZone};

use crate::{Expr, ExprKind, Plan, SetSource};

static UTC: TimeZone = TimeZone::UTC;

impl Expr {
    /// The zone in which the outermost call reads times whose type names none.
    pub fn zone(&self) -> &TimeZone {
        match &self.kind {
            ExprKind::Call { zone, .. } => zone,
            _ => &UTC,
        }
    }

    /// This expression with its outermost call in `zone`. The operands keep their own.
    pub fn in_zone(mut self, zone: &TimeZone) -> Expr {
        self.set_zone(zone);
        self
    }

    /// Like [`cast`](Self::cast), converting between times, days and text in `zone`.
    pub fn cast_in(self, data_type: &DataType, zone: &TimeZone) -> Expr {
        if self.data_type == *data_type { self } else { self.cast(data_type).in_zone(zone) }
    }

    fn set_zone(&mut self, new_zone: &TimeZone) {
        if let ExprKind::Call { name, args, zone } = &mut self.kind
            && may_read_zone(name, args, &self.data_type)
        {
            *zone = new_zone.clone();
        }
    }

    fn set_every_zone(&mut self, zone: &TimeZone) {
        self.set_zone(zone);
        if let ExprKind::MapArrays { body, .. } | ExprKind::FoldArrays { body, .. } = &mut self.kind {
            body.set_every_zone(zone);
        }
        for operand in self.operands_mut() {
            operand.set_every_zone(zone);
        }
    }
}

impl Plan {
    /// Puts every call in `zone`. For the plans of older coordinators, which name the zone only in their settings.
    pub fn set_every_zone(&mut self, zone: &TimeZone) -> Result<()> {
        if let Plan::WithSettings { input, settings } = self {
            return input.set_every_zone(&settings.session_timezone);
        }

        for expr in self.exprs_mut() {
            expr.set_every_zone(zone);
            expr.visit_sets(&mut |set| match set {
                SetSource::Query { plan, .. } => plan.set_every_zone(zone),
                SetSource::Constant(_) => Ok(()),
            })?;
        }
        self.inputs_mut().into_iter().try_for_each(|input| input.set_every_zone(zone))
    }
}

/// Whether a value of the type is, or contains, a day or a time.
pub fn holds_time(data_type: &DataType) -> bool {
    let base = data_type.base();
    base.is_date_or_time() || base.members().into_iter().any(holds_time)
}

/// False only where it is certain. A needless yes may cost a query the use of a key; a wrong no changes its answer.
fn may_read_zone(name: &str, args: &[Expr], result: &DataType) -> bool {
    if tally_functions::reads_zone(name) {
        return true;
    }
    if !holds_time(result) && !args.iter().any(|arg| holds_time(&arg.data_type)) {
        return false;
    }

    // What remains certain is one day, or one time with a zone of its own, among plain constants: `toYYYYMM(day)`.
    let is_plain_constant =
        |arg: &Expr| arg.as_literal().is_some() && !holds_time(&arg.data_type) && arg.data_type.members().is_empty();
    let others: Vec<&Expr> = args.iter().filter(|arg| !is_plain_constant(arg)).collect();
    let has_one_subject = matches!(others[..], [only] if needs_no_zone(&only.data_type));
    !has_one_subject || (holds_time(result) && !needs_no_zone(result))
}

fn needs_no_zone(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(data_type.base(), Date | Date32 | DateTime(Some(_)) | DateTime64(_, Some(_)))
}

/// Serialises a zone as its name.
pub(crate) mod by_name {
    use serde::{Deserialize, Deserializer, Serializer};
    use tally_types::TimeZone;

    pub fn serialize<S: Serializer>(zone: &TimeZone, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(zone.name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<TimeZone, D::Error> {
        TimeZone::named(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
