//! The settings that change what a column's declaration means. They act once, on the statement, and what is stored
//! spells the outcome out.

use tally_sql::ast::{AlterCommand, ColumnChange, ColumnDecl, Statement};
use tally_types::{DataType, Settings, TupleField};

/// Applies `flatten_nested` and `data_type_default_nullable` to the columns that a statement declares.
pub(crate) fn apply(settings: &Settings, statement: &mut Statement) {
    match statement {
        Statement::Create(create) => apply_to_list(settings, &mut create.columns),
        Statement::Alter { commands, .. } => {
            for command in commands {
                match command {
                    AlterCommand::AddColumn { columns, .. } => apply_to_list(settings, columns),
                    AlterCommand::Column { change: ColumnChange::Modify(column, _), .. } => {
                        apply_to_column(settings, column)
                    }
                    _ => {}
                }
            }
        }
        _ => {}
    }
}

fn apply_to_list(settings: &Settings, columns: &mut Vec<ColumnDecl>) {
    if !settings.flatten_nested {
        let structures =
            columns.chunk_by(|first, second| first.nested_in.is_some() && first.nested_in == second.nested_in);
        *columns = structures.map(as_one_column).collect();
    }
    for column in columns {
        apply_to_column(settings, column);
    }
}

fn apply_to_column(settings: &Settings, column: &mut ColumnDecl) {
    if settings.data_type_default_nullable && !column.is_not_null {
        column.data_type = column.data_type.as_ref().map(DataType::nullable);
    }

    // The stored text has neither mark, and a definition must equal what its text reads as.
    column.is_not_null = false;
    column.nested_in = None;
}

/// The members of a Nested structure as one array of tuples. Any other column comes alone, and stays as it is.
fn as_one_column(members: &[ColumnDecl]) -> ColumnDecl {
    let first = members[0].clone();
    let Some(name) = first.nested_in.clone() else { return first };

    let field = |member: &ColumnDecl| TupleField {
        name: Some(member.name[name.len() + ".".len()..].to_string()),
        data_type: member.data_type.as_ref().and_then(DataType::element).expect("a Nested member is an array"),
    };
    let data_type = DataType::array(DataType::Tuple(members.iter().map(field).collect()));
    ColumnDecl { name, data_type: Some(data_type), ..first }
}
