//! Binding `dictGet`, `joinGet` and their kin. A lookup itself knows neither NULL keys nor given defaults: those become
//! conditions around it.

mod functions;
mod loads;

pub(crate) use functions::lookup_function;
pub use functions::{LOOKUP_FUNCTIONS, LookupFunction, is_lookup};
use functions::{LookupForm, OnMiss};
pub(crate) use loads::LoadedDictionaries;
use tally_plan::dictionary::{Layout, Shape, Wanted};
use tally_plan::{Contents, Expr, ExprKind, Lookup, TableId};
use tally_sql::ast::{self, TableName};
use tally_types::{Code, DataType, Error, Result, TupleField, Value, bail, error, suggestion};

use crate::binder::Binder;
use crate::calls::is_small;

/// A dictionary or a Join table, as lookups see it.
pub struct LookupTable {
    pub id: TableId,
    pub name: String,
    pub shape: Shape,
    /// Whether its key is one number, and no tuple.
    pub has_simple_key: bool,
    /// A Join table with `join_use_nulls`.
    pub misses_are_null: bool,
}

/// The bound arguments by which a row is found.
struct Probe<'t> {
    table: &'t LookupTable,
    args: Vec<Expr>,
    /// A condition for each argument that may be NULL where the dictionary's key cannot.
    null_tests: Vec<Expr>,
}

impl Binder<'_, '_> {
    pub fn lookup_call(
        &mut self,
        function: &LookupFunction,
        demanded: Option<DataType>,
        args: &[ast::Expr],
    ) -> Result<Expr> {
        let LookupFunction { name, signature, form, .. } = *function;
        let misuse = || error!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Call it as {name}{signature}");
        let [first, rest @ ..] = args else { return Err(misuse()) };

        let table_name = self.lookup_table_name(first)?;
        let table = match form {
            LookupForm::JoinGet(_) => self.context.catalog.join_table(&table_name)?,
            _ => self.context.catalog.dictionary(&table_name)?,
        };
        let key_width = 1 + usize::from(matches!(table.shape.layout, Layout::Ranges { .. }));

        match (form, &self.bind_all(rest)?[..]) {
            (LookupForm::Get(OnMiss::Given), [attributes, key @ .., default]) if key.len() == key_width => {
                self.attributes(&self.probe(&table, key)?, attributes, OnMiss::Given, Some(default), demanded)
            }
            (LookupForm::Get(on_miss), [attributes, key @ ..])
                if on_miss != OnMiss::Given && key.len() == key_width =>
            {
                self.attributes(&self.probe(&table, key)?, attributes, on_miss, None, demanded)
            }
            (LookupForm::JoinGet(on_miss), [column, keys @ ..]) if keys.len() == table.shape.key_count => {
                self.joined_column(&table, column, keys, on_miss)
            }
            (LookupForm::Has, key) if key.len() == key_width => {
                let probe = self.probe(&table, key)?;
                self.null_for_null_key(&probe, self.look_up(&probe, Wanted::Presence, DataType::UInt8)?)
            }
            (LookupForm::Hierarchy, [key]) => self.relatives(&table, key, Wanted::Ancestors),
            (LookupForm::IsIn, [key, ancestor]) => {
                self.function("has", vec![self.relatives(&table, key, Wanted::Ancestors)?, ancestor.clone()])
            }
            (LookupForm::Children, [key]) => self.relatives(&table, key, Wanted::Descendants(1)),
            (LookupForm::Descendants, [key]) => self.relatives(&table, key, Wanted::Descendants(0)),
            (LookupForm::Descendants, [key, levels]) => {
                let levels = levels.as_literal().and_then(Value::as_u64);
                let levels = levels.ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "The level must be a constant"))?;
                self.relatives(&table, key, Wanted::Descendants(levels))
            }
            _ => Err(misuse()),
        }
    }

    /// A constant string, or a bare name that is no alias of one.
    fn lookup_table_name(&mut self, arg: &ast::Expr) -> Result<TableName> {
        match arg {
            ast::Expr::Name(parts) if self.alias(&parts[0]).is_none() => match &parts[..] {
                [name] => return Ok(TableName { database: None, name: name.clone() }),
                [database, name] => return Ok(TableName { database: Some(database.clone()), name: name.clone() }),
                _ => {}
            },
            _ => {}
        }

        let bound = self.wanting_constants(|binder| binder.bind(arg))?;
        let (value, _) = self.context.value_of(bound)?;
        let path =
            value.as_str().ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "{arg} must be a name or a string"))?;
        Ok(TableName::from_path(path))
    }

    /// `given` is the key, which is a tuple if it has several members, and then any point in a range.
    fn probe<'t>(&self, table: &'t LookupTable, given: &[Expr]) -> Result<Probe<'t>> {
        let shape = &table.shape;
        let mut members = vec![given[0].clone()];
        if let DataType::Tuple(fields) = given[0].data_type.plain()
            && !table.has_simple_key
        {
            members = (0..fields.len()).map(|index| self.element(&given[0], index)).collect::<Result<_>>()?;
        }
        if members.len() != shape.key_count {
            bail!(TYPE_MISMATCH, "The key of {} has {} members, not {}", table.name, shape.key_count, members.len());
        }

        let mut probe = Probe { table, args: Vec::new(), null_tests: Vec::new() };
        for (member, key) in members.into_iter().zip(shape.keys()) {
            let data_type =
                if shape.layout == Layout::Networks { address_type(&member)? } else { key.data_type.clone() };
            self.add_argument(&mut probe, member, &data_type)?;
        }
        if let Some(point) = given.get(1) {
            self.add_argument(&mut probe, point.clone(), shape.fields[shape.key_count].data_type.base())?;
        }
        Ok(probe)
    }

    fn element(&self, tuple: &Expr, index: usize) -> Result<Expr> {
        match tuple.as_call() {
            Some(("tuple", members)) => Ok(members[index].clone()),
            _ => self.function("tupleElement", vec![tuple.clone(), Expr::literal(index + 1, DataType::UInt64)]),
        }
    }

    /// Converts a value to a key's type. A number that does not fit fails, since it would find another key's row.
    fn add_argument(&self, probe: &mut Probe, value: Expr, key_type: &DataType) -> Result<()> {
        let key_type = key_type.deeply_plain();
        let own_type = value.data_type.base();
        if !own_type.members().is_empty() && key_type.base().members().is_empty() {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "A key of {} is {key_type}, not {own_type}", probe.table.name);
        }

        let has_foreign_null = value.data_type.is_nullable() && !key_type.is_nullable();
        let target = if has_foreign_null { key_type.nullable() } else { key_type };
        let mut converted = if value.data_type.deeply_plain() == target {
            value
        } else if own_type.is_number()
            && target.base().is_integer()
            && !tally_functions::always_fits(own_type, target.base())
        {
            self.function("accurateCast", vec![value, Expr::literal(target.to_string(), DataType::String)])?
        } else {
            self.converted(value, &target)?
        };

        if has_foreign_null {
            probe.null_tests.push(self.function("isNull", vec![converted.clone()])?);
            converted = self.function("assumeNotNull", vec![converted])?;
        }
        probe.args.push(converted);
        Ok(())
    }

    /// One lookup, folded if its key is a constant.
    fn look_up(&self, probe: &Probe, wanted: Wanted, data_type: DataType) -> Result<Expr> {
        let table = probe.table;
        let lookup = Lookup { table: table.id, name: table.name.clone(), wanted, contents: Contents::Unloaded };
        let expr = Expr { kind: ExprKind::Lookup { args: probe.args.clone(), lookup: Box::new(lookup) }, data_type };
        self.context.count_nodes(crate::optimize::size(&expr))?;

        // A fold that fails is left for the rows that reach it.
        if probe.args.iter().all(|arg| arg.as_literal().is_some())
            && let Some(folded) = self.context.evaluate(&expr).ok().filter(is_small)
        {
            return Ok(Expr::literal(folded.value(0), expr.data_type));
        }
        Ok(expr)
    }

    /// `if`, with a result of exactly this type.
    fn either(&self, condition: Expr, then: Expr, otherwise: Expr, data_type: &DataType) -> Result<Expr> {
        let args = vec![condition, self.converted(then, data_type)?, self.converted(otherwise, data_type)?];
        self.converted(self.function("if", args)?, data_type)
    }

    fn null_for_null_key(&self, probe: &Probe, mut value: Expr) -> Result<Expr> {
        for is_null in &probe.null_tests {
            let data_type = with_null(&value.data_type)?;
            value = self.either(is_null.clone(), Expr::literal(Value::Null, data_type.clone()), value, &data_type)?;
        }
        Ok(value)
    }

    /// The value in one column, or else `default`, NULL or the column's own default.
    fn attribute(&self, probe: &Probe, position: usize, on_miss: OnMiss, default: Option<Expr>) -> Result<Expr> {
        let mut data_type = probe.table.shape.fields[position].data_type.clone();
        let value = self.look_up(probe, Wanted::Attribute(position), data_type.clone())?;

        let otherwise = match default {
            Some(default) => default,
            None if on_miss == OnMiss::Null => {
                data_type = with_null(&data_type)?;
                Expr::literal(Value::Null, data_type.clone())
            }
            None => return Ok(value),
        };
        self.either(self.look_up(probe, Wanted::Presence, DataType::UInt8)?, value, otherwise, &data_type)
    }

    /// `dictGet` and its forms, of one attribute or of a tuple of them.
    fn attributes(
        &self,
        probe: &Probe,
        names: &Expr,
        on_miss: OnMiss,
        default: Option<&Expr>,
        demanded: Option<DataType>,
    ) -> Result<Expr> {
        let shape = &probe.table.shape;
        let first = if shape.layout == Layout::Networks { 0 } else { shape.indexed_count() };
        let (names, _) = self.context.value_of(names.clone())?;
        let names = if let Value::Tuple(names) = names { names } else { vec![names] };

        let mut values = Vec::new();
        let mut fields = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let position = position_of(probe.table, first, name, Code::BAD_ARGUMENTS)?;
            let field = &shape.fields[position];
            if let Some(demanded) = demanded.as_ref().filter(|demanded| !is_of_type(&field.data_type, demanded)) {
                bail!(TYPE_MISMATCH, "The attribute {} is {}, not {demanded}", field.name, field.data_type);
            }

            let default = match default {
                Some(defaults) if names.len() > 1 => Some(self.element_of_defaults(defaults, index, names.len())?),
                other => other.cloned(),
            };
            let value = self.null_for_null_key(probe, self.attribute(probe, position, on_miss, default)?)?;
            fields.push(TupleField { name: Some(field.name.clone()), data_type: value.data_type.clone() });
            values.push(value);
        }

        if values.len() == 1 {
            return Ok(values.remove(0));
        }
        self.converted(self.function("tuple", values)?, &DataType::Tuple(fields))
    }

    fn element_of_defaults(&self, defaults: &Expr, index: usize, count: usize) -> Result<Expr> {
        if !matches!(defaults.data_type.plain(), DataType::Tuple(fields) if fields.len() == count) {
            bail!(TYPE_MISMATCH, "{count} attributes need a tuple of {count} defaults, not {}", defaults.data_type);
        }
        self.element(defaults, index)
    }

    /// `joinGet`. As in a join, a NULL key matches nothing.
    fn joined_column(&self, table: &LookupTable, name: &Expr, keys: &[Expr], on_miss: OnMiss) -> Result<Expr> {
        let (name, _) = self.context.value_of(name.clone())?;
        let position = position_of(table, 0, &name, Code::NO_SUCH_COLUMN_IN_TABLE)?;

        let mut probe = Probe { table, args: Vec::new(), null_tests: Vec::new() };
        for (key, field) in keys.iter().zip(table.shape.keys()) {
            self.add_argument(&mut probe, key.clone(), field.data_type.base())?;
        }

        let can_be_null = table.shape.fields[position].data_type.base().can_be_nullable();
        let gives_null = can_be_null && (on_miss == OnMiss::Null || table.misses_are_null);
        let mut value =
            self.attribute(&probe, position, if gives_null { OnMiss::Null } else { OnMiss::Declared }, None)?;

        let data_type = value.data_type.clone();
        for is_null in probe.null_tests {
            value =
                self.either(is_null, Expr::literal(data_type.default_value(), data_type.clone()), value, &data_type)?;
        }
        Ok(value)
    }

    /// The keys above or below one. A NULL has none.
    fn relatives(&self, table: &LookupTable, key: &Expr, wanted: Wanted) -> Result<Expr> {
        if table.shape.parent.is_none() {
            bail!(UNSUPPORTED_METHOD, "Dictionary {} has no HIERARCHICAL attribute", table.name);
        }

        let probe = self.probe(table, std::slice::from_ref(key))?;
        let data_type = DataType::array(DataType::UInt64);
        let mut keys = self.look_up(&probe, wanted, data_type.clone())?;
        for is_null in probe.null_tests {
            keys =
                self.either(is_null, Expr::literal(Value::Array(Vec::new()), data_type.clone()), keys, &data_type)?;
        }
        Ok(keys)
    }
}

/// The position of the column of a name, among those from `first` on.
fn position_of(table: &LookupTable, first: usize, name: &Value, code: Code) -> Result<usize> {
    let name = name.as_str().ok_or_else(|| error!(ILLEGAL_TYPE_OF_ARGUMENT, "An attribute's name must be a string"))?;
    let names = table.shape.fields[first..].iter().map(|field| field.name.as_str());
    match names.clone().position(|known| known == name) {
        Some(position) => Ok(first + position),
        None => Err(Error::new(code, format!("{} has no attribute {name}{}", table.name, suggestion(name, names)))),
    }
}

/// The type in which a dictionary of networks takes an address: its own, if it holds one.
fn address_type(address: &Expr) -> Result<DataType> {
    match address.data_type.base() {
        own @ (DataType::Ipv4 | DataType::UInt32 | DataType::Ipv6 | DataType::FixedString(16)) => Ok(own.clone()),
        DataType::Nothing => Ok(DataType::Ipv4),
        other => bail!(TYPE_MISMATCH, "An ip_trie takes IPv4, UInt32, IPv6 or FixedString(16), and not {other}"),
    }
}

fn with_null(data_type: &DataType) -> Result<DataType> {
    if !data_type.base().can_be_nullable() {
        bail!(ILLEGAL_TYPE_OF_ARGUMENT, "The result could be NULL, which {data_type} cannot hold");
    }
    Ok(data_type.nullable())
}

/// A time's zone makes no difference.
fn is_of_type(data_type: &DataType, demanded: &DataType) -> bool {
    matches!((data_type.plain(), demanded), (DataType::DateTime(_), DataType::DateTime(_)))
        || data_type.plain() == demanded
}
