//! The paths of JSON values in names, as in `j.a.b`, `j.a.:Int64` and `j.^a`, and where Dynamic may not stand.

use tally_plan::Expr;
use tally_types::{DataType, JsonType, Result, bail};

use crate::binder::Binder;

/// The type of the objects in a value, under however many arrays.
fn objects_in(data_type: &DataType) -> Option<&JsonType> {
    match data_type.base() {
        DataType::Json(json) => Some(json),
        DataType::Array(element) => objects_in(element),
        _ => None,
    }
}

/// What the parser has put in backquotes after `mark`, in a part of a name.
fn marked(part: &str, mark: char) -> Option<&str> {
    part.strip_prefix(mark)?.strip_prefix('`')?.strip_suffix('`')
}

impl Binder<'_, '_> {
    /// What the first of `parts` pick of a JSON or a Dynamic value, and how many that takes. `None` for other values.
    pub fn json_member(&self, value: &Expr, parts: &[String]) -> Result<Option<(Expr, usize)>> {
        let text = |text: &str| Expr::literal(text, DataType::String);
        if let Some(type_name) = marked(&parts[0], ':') {
            let wanted = DataType::parse(type_name)?;
            let picked = if value.data_type.contains(&DataType::is_dynamic) {
                self.function("dynamicElement", vec![value.clone(), text(type_name)])?
            } else {
                // The path has a declared type.
                self.converted(value.clone(), &wanted)?
            };
            return Ok(Some((picked, 1)));
        }

        let Some(json) = objects_in(&value.data_type) else { return Ok(None) };
        if parts[0] == "size0" && value.data_type.element().is_some() {
            return Ok(None);
        }

        let mut keys: Vec<&str> =
            parts.iter().map(String::as_str).take_while(|part| marked(part, ':').is_none()).collect();
        let path = if let Some(first) = marked(keys[0], '^') {
            keys[0] = first;
            format!("^{}", keys.join("."))
        } else {
            // What follows a typed path picks members of its value, if that has any.
            let has_members = |count: &usize| {
                let typed = json.position(keys[..*count].join(".").as_bytes());
                typed
                    .map(|index| json.typed_paths()[index].1.base())
                    .is_some_and(|data_type| !data_type.members().is_empty() || matches!(data_type, DataType::Json(_)))
            };
            let count = (1..keys.len()).find(has_members).unwrap_or(keys.len());
            keys.truncate(count);
            keys.join(".")
        };
        Ok(Some((self.function("getSubcolumn", vec![value.clone(), text(&path)])?, keys.len())))
    }
}

/// Dynamic values are held as text, whose order is not theirs.
pub fn refuse_dynamic_order(data_type: &DataType) -> Result<()> {
    if data_type.contains(&DataType::is_dynamic) {
        bail!(ILLEGAL_COLUMN, "Dynamic values have no order. Give the path a type, as in j.a.:Int64 or j.a::String");
    }
    Ok(())
}

/// An aggregate function may count or keep Dynamic values, but not compare them or compute with them.
pub fn check_dynamic_arguments(function: &str, args: &[Expr]) -> Result<()> {
    let kept = tally_aggregates::Name::parse(function).map_or(0, |name| name.opaque_arguments());
    if args.iter().skip(kept).any(|arg| arg.data_type.contains(&DataType::is_dynamic)) {
        bail!(
            ILLEGAL_TYPE_OF_ARGUMENT,
            "Aggregate function {function} cannot take Dynamic. Give the path a type, as in j.a.:Int64 or j.a::Float64"
        );
    }
    Ok(())
}
