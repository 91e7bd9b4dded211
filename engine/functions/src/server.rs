//! Functions that describe the process and the session in which a statement is planned.

use tally_types::{DataType, InertSetting, Settings, bail, process, suggestion};

use crate::call::{Bound, Call, constant};
use crate::declaration::{Declaration, Nulls, Volatility, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("uptime", |_| constant(DataType::UInt32, process::uptime().as_secs()))
        .takes("()", 0..=0)
        .volatility(Volatility::PerStatement)
        .about("The seconds for which the coordinator has been running.")
        .example("uptime() >= 0", "1"),
    declare("hostName", |_| constant(DataType::String, process::host_name()))
        .aliases(&["FQDN", "fullHostName"])
        .takes("()", 0..=0)
        .volatility(Volatility::PerStatement)
        .about("The name of the coordinator's machine.")
        .example("notEmpty(hostName())", "1"),
    declare("getSetting", get_setting)
        .takes("(name)", 1..=1)
        .volatility(Volatility::PerStatement)
        .about("The value of a setting. One that has no effect gives its default.")
        .example("getSetting('join_use_nulls')", "false"),
    declare("getSettingOrDefault", get_setting)
        .takes("(name, default)", 2..=2)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerStatement)
        .about("`getSetting`, or the default if there is no such setting.")
        .example("getSettingOrDefault('custom_colour', 'red')", "red"),
];

/// The kind and the value of a setting, as `system.settings` shows them.
fn setting_named(settings: &Settings, name: &str) -> Option<(String, String)> {
    if let Some(setting) = settings.describe().into_iter().find(|setting| setting.name == name) {
        return Some((setting.kind, setting.value));
    }
    let inert = InertSetting::find(InertSetting::of_queries(), name)?;
    Some((inert.kind.to_string(), inert.default.clone()))
}

fn get_setting(call: &Call) -> Bound {
    let name = call.text(0)?;
    let Some((kind, text)) = setting_named(call.settings, name) else {
        if call.args.len() == 1 {
            bail!(UNKNOWN_SETTING, "Unknown setting '{name}'{}", suggestion(name, Settings::NAMES.iter().copied()));
        }
        return constant(call.type_of(1).clone(), call.constant(1)?.clone());
    };

    if kind == "Bool" {
        return constant(DataType::Bool, u8::from(text == "1" || text == "true"));
    }
    if kind == "String" {
        return constant(DataType::String, text);
    }

    // A number has the type that its literal would have.
    if let Ok(number) = text.parse::<u64>() {
        let bytes = (u64::BITS - number.leading_zeros()).div_ceil(8).next_power_of_two();
        return constant(crate::supertype::integer_type(false, bytes as usize), number);
    }
    if let Ok(number) = text.parse::<i64>() {
        return constant(DataType::Int64, number);
    }
    match text.parse::<f64>() {
        Ok(number) => constant(DataType::Float64, number),
        Err(_) => constant(DataType::String, text),
    }
}
