//! Tests that `docs/cli.md` says what the command line declares. `UPDATE_DOCS=1` rewrites it.

use std::collections::BTreeMap;

use clap::{Arg, Command, CommandFactory};

/// An argument as a usage line shows it, such as `-q, --query SQL`.
fn spelling(argument: &Arg) -> String {
    let value = argument.get_value_names().map_or(argument.get_id().as_str().to_uppercase(), |names| names.join(" "));
    let Some(long) = argument.get_long() else {
        return if argument.is_required_set() { value } else { format!("[{value}]") };
    };

    let short = argument.get_short().map(|letter| format!("-{letter}, ")).unwrap_or_default();
    if argument.get_action().takes_values() { format!("{short}--{long} {value}") } else { format!("{short}--{long}") }
}

fn name(argument: &Arg) -> String {
    argument.get_long().map_or_else(|| spelling(argument), |long| format!("--{long}"))
}

/// An argument's row of the table.
fn row(argument: &Arg) -> String {
    let mut help = argument.get_help().map(ToString::to_string).unwrap_or_default();
    if argument.get_action().takes_values() {
        let choices: Vec<_> = argument.get_possible_values().iter().map(|value| value.get_name().to_string()).collect();
        if !choices.is_empty() {
            help += &format!(" [one of: {}]", choices.join(", "));
        }
        if let Some(value) = argument.get_default_values().first() {
            help += &format!(" [default: {}]", value.display());
        }
    }

    let variable = argument.get_env().map(|name| format!("`{}`", name.display())).unwrap_or_default();
    format!("| `{}` | {variable} | {} |\n", spelling(argument), help.trim().replace('|', "\\|"))
}

/// The section of a command, and those of its subcommands.
///
/// `listed` holds the options of earlier commands, so that those which several share are described once.
fn describe(command: &Command, path: &str, listed: &mut BTreeMap<String, String>) -> String {
    let path = format!("{path} {}", command.get_name());
    let positionals: String = command.get_positionals().map(|argument| format!(" {}", spelling(argument))).collect();
    let level = "#".repeat(path.split(' ').count() + 1);
    let mut text = format!("\n{level} `{path}{positionals}`\n\n{}.\n", command.get_about().expect("a description"));

    let mut rows = String::new();
    let mut shared = BTreeMap::<String, Vec<String>>::new();
    for argument in command.get_arguments().filter(|argument| !argument.is_hide_set()) {
        let line = row(argument);
        match listed.get(&line) {
            Some(owner) => shared.entry(owner.clone()).or_default().push(name(argument)),
            None => {
                rows += &line;
                listed.insert(line, path.clone());
            }
        }
    }

    for (owner, names) in shared {
        text += &format!("As for `{owner}`: `{}`.\n", names.join("`, `"));
    }
    if !rows.is_empty() {
        text += &format!("\n| argument | variable | meaning |\n|---|---|---|\n{rows}");
    }

    for subcommand in command.get_subcommands() {
        text += &describe(subcommand, &path, listed);
    }
    text
}

#[test]
fn the_page_of_commands_is_current() {
    let mut listed = BTreeMap::new();
    let root = crate::Command::command();
    let reference: String =
        root.get_subcommands().map(|command| describe(command, "tallyhouse", &mut listed)).collect();
    crate::pages::check_reference("cli.md", &reference);
}
