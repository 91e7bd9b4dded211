//! What a dictionary's definition means: its columns, how its rows are found, and how long a load lasts.

use std::collections::HashSet;
use std::time::Duration;

use tally_plan::dictionary::{Layout, Shape, can_bound_range};
use tally_planner::LookupTable;
use tally_sql::ast::{AttributeDecl, DictionaryClause, DictionaryDecl, Expr, TableName};
use tally_types::{DataType, Field, Result, bail, error, suggestion};

use super::{Kind, Table, declaration_of, field_of, is_stored, setting};

/// The layouts, with the names that `system.dictionaries` gives them. All but the first two may start `COMPLEX_KEY_`.
const LAYOUTS: &[(&str, &str)] = &[
    ("FLAT", "Flat"),
    ("IP_TRIE", "Trie"),
    ("HASHED", "Hashed"),
    ("SPARSE_HASHED", "SparseHashed"),
    ("HASHED_ARRAY", "HashedArray"),
    ("RANGE_HASHED", "RangeHashed"),
    ("CACHE", "Cache"),
    ("SSD_CACHE", "SSDCache"),
    ("DIRECT", "Direct"),
];

/// How long one load serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lifetime {
    /// One statement.
    Statement,
    For(Duration),
    /// Until SYSTEM RELOAD.
    Unlimited,
}

/// A dictionary's definition, checked.
pub(crate) struct DictionaryModel<'d> {
    pub declared: &'d DictionaryDecl,
    pub source: &'d DictionaryClause,
    pub shape: Shape,
    /// The declaration of each of the shape's fields.
    pub attributes: Vec<&'d AttributeDecl>,
    pub has_simple_key: bool,
    pub lifetime: Lifetime,
    /// Such as `ComplexKeyHashed`.
    pub type_name: String,
}

impl<'d> DictionaryModel<'d> {
    pub fn new(declared: &'d DictionaryDecl) -> Result<Self> {
        let missing = |clause: &str| error!(INCORRECT_DICTIONARY_DEFINITION, "A dictionary needs {clause}");
        let source = declared.source.as_ref().ok_or_else(|| missing("a SOURCE"))?;
        let clause = declared.layout.as_ref().ok_or_else(|| missing("a LAYOUT"))?;
        if declared.primary_key.is_empty() {
            return Err(missing("a PRIMARY KEY"));
        }

        let stem = clause.name.strip_prefix("COMPLEX_KEY_");
        let known = if stem.is_some() { &LAYOUTS[2..] } else { LAYOUTS };
        let Some(&(name, type_name)) = known.iter().find(|(name, _)| *name == stem.unwrap_or(&clause.name)) else {
            let hint = suggestion(&clause.name, LAYOUTS.iter().map(|(name, _)| *name));
            bail!(UNKNOWN_ELEMENT_IN_CONFIG, "The layout {} is not supported{hint}", clause.name);
        };

        let lifetime = match declared.lifetime {
            _ if name == "DIRECT" => Lifetime::Statement,
            None => return Err(missing("a LIFETIME; LIFETIME(0) loads it once")),
            Some((least, most)) if least > most => bail!(BAD_ARGUMENTS, "The MIN of a LIFETIME cannot exceed its MAX"),
            Some((_, 0)) => Lifetime::Unlimited,
            Some((_, most)) => Lifetime::For(Duration::from_secs(most)),
        };

        let attributes = in_stored_order(declared)?;
        let key_count = declared.primary_key.len();
        let parent = attributes.iter().position(|attribute| attribute.marks.contains(&"HIERARCHICAL"));

        // As in ClickHouse, a key that is no UInt64 becomes one, or else makes the layout a complex one.
        let key_type = &attributes[0].data_type;
        let must_be_simple = name == "FLAT" || parent.is_some();
        let is_number =
            key_type.is_unsigned() && !key_type.is_wide_integer() || must_be_simple && key_type.is_integer();
        let has_simple_key = stem.is_none() && name != "IP_TRIE" && key_count == 1 && is_number;
        if must_be_simple && !has_simple_key {
            bail!(BAD_ARGUMENTS, "The layout FLAT and a HIERARCHICAL attribute each need one key that is an integer");
        }

        let mut fields: Vec<Field> =
            attributes.iter().map(|attribute| Field::new(&attribute.name, attribute.data_type.clone())).collect();
        if has_simple_key {
            fields[0].data_type = DataType::UInt64;
        }
        let shape = Shape { fields, key_count, layout: layout_of(name, clause)?, parent };
        check_shape(&shape, declared.range.is_some())?;

        let prefix = if has_simple_key || name == "IP_TRIE" { "" } else { "ComplexKey" };
        let type_name = format!("{prefix}{type_name}");
        Ok(DictionaryModel { declared, source, shape, attributes, has_simple_key, lifetime, type_name })
    }

    /// The text of one of the source's parameters, which CREATE has made a literal.
    pub fn source_text(&self, key: &str) -> Option<String> {
        self.source.parameter(key).and_then(Expr::as_word).filter(|text| !text.is_empty())
    }
}

/// The keys, then the ends of the range, then the other attributes.
fn in_stored_order(declared: &DictionaryDecl) -> Result<Vec<&AttributeDecl>> {
    let mut seen = HashSet::new();
    if let Some(repeated) = declared.attributes.iter().find(|attribute| !seen.insert(&attribute.name)) {
        bail!(BAD_ARGUMENTS, "The attribute {} is declared twice", repeated.name);
    }

    let mut others: Vec<&AttributeDecl> = declared.attributes.iter().collect();
    let mut ordered = Vec::new();
    for name in declared.primary_key.iter().chain(declared.range.iter().flat_map(|(low, high)| [low, high])) {
        let Some(position) = others.iter().position(|attribute| attribute.name == *name) else {
            bail!(
                INCORRECT_DICTIONARY_DEFINITION,
                "PRIMARY KEY and RANGE must name different attributes, and {name} is none"
            );
        };
        ordered.push(others.remove(position));
    }
    ordered.extend(others);
    Ok(ordered)
}

/// The parameters that are not read here only tune ClickHouse's structures.
fn layout_of(name: &str, clause: &DictionaryClause) -> Result<Layout> {
    if clause
        .parameter("CONVERT_NULL_RANGE_BOUND_TO_OPEN")
        .is_some_and(|value| ["0", "false"].contains(&&*value.to_string()))
    {
        bail!(NOT_IMPLEMENTED, "A NULL always leaves its end of a range open");
    }

    Ok(match name {
        "IP_TRIE" => Layout::Networks,
        "RANGE_HASHED" => match clause.parameter("RANGE_LOOKUP_STRATEGY").and_then(Expr::as_word).as_deref() {
            None | Some("min") => Layout::Ranges { takes_highest: false },
            Some("max") => Layout::Ranges { takes_highest: true },
            Some(other) => bail!(BAD_ARGUMENTS, "RANGE_LOOKUP_STRATEGY is 'min' or 'max', and not '{other}'"),
        },
        _ => Layout::Keyed { keeps_last: name == "FLAT" },
    })
}

fn check_shape(shape: &Shape, has_range: bool) -> Result<()> {
    if has_range != matches!(shape.layout, Layout::Ranges { .. }) {
        bail!(BAD_ARGUMENTS, "The clause RANGE(MIN a MAX b) and the layout RANGE_HASHED need each other");
    }
    if has_range {
        let [low, high] = [0, 1].map(|end| shape.fields[shape.key_count + end].data_type.base());
        if low != high || !can_bound_range(low) {
            bail!(BAD_ARGUMENTS, "The ends of a RANGE must be numbers or times of one type, not {low} and {high}");
        }
    }

    if shape.layout == Layout::Networks && !matches!(shape.keys(), [key] if *key.data_type.plain() == DataType::String)
    {
        bail!(BAD_ARGUMENTS, "The key of an IP_TRIE is one String, which holds a network such as 10.0.0.0/8");
    }
    if shape.parent.is_some_and(|parent| has_range || !shape.fields[parent].data_type.base().is_integer()) {
        bail!(TYPE_MISMATCH, "A HIERARCHICAL attribute is an integer, in a dictionary without a RANGE");
    }
    Ok(())
}

impl Table {
    /// Whether CREATE DICTIONARY made it. A table of the engine Dictionary only shows one.
    pub fn is_dictionary(&self) -> bool {
        self.create.dictionary.is_some()
    }

    pub fn dictionary(&self) -> Result<DictionaryModel<'_>> {
        let declared = self.create.dictionary.as_ref();
        DictionaryModel::new(declared.ok_or_else(|| error!(BAD_ARGUMENTS, "{} is not a dictionary", self.name()))?)
    }

    /// The dictionary whose rows a table of the kind Dictionary shows: itself, or its engine's argument.
    pub fn shown_dictionary(&self) -> Option<TableName> {
        match &self.create.engine {
            Some(engine) => Some(TableName::from_path(&engine.args.first()?.as_word()?)),
            None => Some(self.name().clone()),
        }
    }

    /// A dictionary with the columns that SELECT shows. Any other table stays as it is.
    pub(super) fn with_dictionary_columns(mut self) -> Result<Table> {
        if self.is_dictionary() {
            self.create.columns = self.dictionary()?.shape.fields.iter().map(declaration_of).collect();
        }
        Ok(self)
    }

    /// Whether one of its engine's settings is on.
    pub fn has_switch(&self, name: &str) -> bool {
        let value = self.create.engine.as_ref().and_then(|engine| setting(engine, name));
        value.is_some_and(|value| value == "1" || value.eq_ignore_ascii_case("true"))
    }

    /// A dictionary or a Join table, as lookups see it.
    pub fn lookup_table(&self) -> Result<LookupTable> {
        let (shape, has_simple_key) = if self.kind() == Kind::Join {
            (self.join_shape()?, false)
        } else {
            let model = self.dictionary()?;
            (model.shape, model.has_simple_key)
        };
        let misses_are_null = self.has_switch("join_use_nulls");
        Ok(LookupTable { id: self.entry.id, name: self.name().to_string(), shape, has_simple_key, misses_are_null })
    }

    /// Fails unless `joinGet` can read it.
    pub fn check_joinable(&self) -> Result<()> {
        if self.kind() != Kind::Join {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "joinGet needs a table of the engine Join, which {} is not", self.name());
        }
        if !self.engine_words().iter().zip(["ANY", "LEFT"]).all(|(word, wanted)| word.eq_ignore_ascii_case(wanted)) {
            bail!(INCOMPATIBLE_TYPE_OF_JOIN, "joinGet needs Join(ANY, LEFT, ...), which {} is not", self.name());
        }
        Ok(())
    }

    fn engine_words(&self) -> Vec<String> {
        let args = self.create.engine.iter().flat_map(|engine| &engine.args);
        args.map(|arg| arg.as_word().unwrap_or_else(|| arg.to_string())).collect()
    }

    /// A Join table's keys without their NULLs, which match nothing, and then its other columns.
    fn join_shape(&self) -> Result<Shape> {
        let words = self.engine_words();
        let keys = words.get(2..).unwrap_or_default();

        let mut fields = Vec::new();
        for key in keys {
            fields.push(Field::new(key, field_of(self.column(key)?).data_type.base().clone()));
        }
        let others = self.create.columns.iter().filter(|column| is_stored(column) && !keys.contains(&column.name));
        fields.extend(others.map(field_of));

        let layout = Layout::Keyed { keeps_last: self.has_switch("join_any_take_last_row") };
        Ok(Shape { fields, key_count: keys.len(), layout, parent: None })
    }
}
