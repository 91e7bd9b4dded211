//! Tests that the reference pages say what the code declares. `UPDATE_DOCS=1` rewrites them.

use tally_types::{InertSetting, Settings};

use crate::table::{parse_columns, type_of};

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
    let section = |prefix: &str, table: &super::SystemTable| {
        let mut columns = Vec::new();
        for column in parse_columns(table.columns).unwrap() {
            columns.push(match &column.default {
                Some((_, original)) => format!("`{}` for `{}`", column.name, original.column_name()),
                None => format!("`{}` {}", column.name, type_of(&column)),
            });
        }
        format!("\n### {prefix}{}\n\n{}\n\n{}.\n", table.name, table.about, columns.join(", "))
    };

    let of_system = super::system_tables().map(|table| section("", table));
    let of_standard = super::information_schema::TABLES.iter().map(|table| section("information_schema.", table));
    check_reference("system-tables.md", of_system.chain(of_standard).collect());
}
