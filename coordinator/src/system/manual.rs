//! Tests that the reference pages say what the code declares. `UPDATE_DOCS=1` rewrites them.

use tally_types::{InertSetting, Settings};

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
    let head = "| setting | takes | default | meaning |\n|---|---|---|---|";

    let fixed = |list: &[InertSetting]| {
        let fixed = list.iter().filter(|setting| !setting.fixed_values.is_empty());
        fixed.map(|setting| format!("`{}`", setting.name)).collect::<Vec<_>>().join(", ")
    };
    let of_queries = fixed(InertSetting::of_queries());
    let of_tables = fixed(InertSetting::of_tables());
    check_reference(
        "settings.md",
        format!("\n{head}\n{rows}\n## Fixed settings\n\nOf queries: {of_queries}.\n\nOf tables: {of_tables}.\n"),
    );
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
