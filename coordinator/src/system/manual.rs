//! Tests that the reference pages say what the code declares. `UPDATE_DOCS=1` rewrites them.

use tally_types::{IGNORED_SETTINGS, Settings};

use crate::table::parse_fields;

fn check_reference(page: &str, reference: String) {
    const HEADING: &str = "## Reference\n";
    let path = format!("{}/../docs/{page}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap();
    let current = format!("{}{HEADING}{reference}", text.split_once(HEADING).unwrap().0);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(path, current).unwrap();
    }
    assert!(text == current, "docs/{page} is out of date: run this test with UPDATE_DOCS=1");
}

#[test]
fn the_page_of_settings_is_current() {
    let row = |info: tally_types::SettingInfo| {
        let default = if info.default.is_empty() { "empty".into() } else { format!("`{}`", info.default) };
        format!("| `{}` | {} | {default} | {} |\n", info.name, info.kind, info.description.replace('|', "\\|"))
    };
    let rows: String = Settings::default().describe().into_iter().map(row).collect();
    let ignored: Vec<_> = IGNORED_SETTINGS.iter().map(|name| format!("`{name}`")).collect();
    let about =
        "These only tune ClickHouse's internals, permit what is always allowed here, or ask for what always holds.";
    let head = "| setting | takes | default | meaning |\n|---|---|---|---|";
    check_reference(
        "settings.md",
        format!("\n{head}\n{rows}\n## Accepted and ignored\n\n{about}\n\n{}.\n", ignored.join(", ")),
    );
}

#[test]
fn no_real_setting_is_listed_as_ignored() {
    assert_eq!(IGNORED_SETTINGS.iter().find(|name| Settings::NAMES.contains(name)), None);
}

#[test]
fn the_page_of_system_tables_is_current() {
    let section = |table: &super::SystemTable| {
        let fields = parse_fields(table.columns).unwrap();
        let columns: Vec<_> = fields.iter().map(|field| format!("`{}` {}", field.name, field.data_type)).collect();
        format!("\n### {}\n\n{}\n\n{}.\n", table.name, table.about, columns.join(", "))
    };
    check_reference("system-tables.md", super::all().map(section).collect());
}
