//! The clauses of CREATE DICTIONARY.

use std::fmt::{Display, Formatter, Result};

use tally_types::quote_name;

use super::{Operand, assignments, clause, flag, identifier, list};
use crate::ast::{AttributeDecl, DictionaryClause, DictionaryDecl};

impl Display for DictionaryDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let key = list(self.primary_key.iter().map(|name| identifier(name)));
        write!(f, "({}) PRIMARY KEY {key}", list(&self.attributes))?;

        if let Some(source) = &self.source {
            write!(f, " SOURCE({source})")?;
        }
        if let Some((least, most)) = self.lifetime {
            write!(f, " LIFETIME(MIN {least} MAX {most})")?;
        }
        if let Some(layout) = &self.layout {
            write!(f, " LAYOUT({layout})")?;
        }
        if let Some((low, high)) = &self.range {
            write!(f, " RANGE(MIN {} MAX {})", identifier(low), identifier(high))?;
        }
        flag(f, &format!("SETTINGS({})", list(assignments(&self.settings))), !self.settings.is_empty())
    }
}

impl Display for AttributeDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "{} {}", identifier(&self.name), self.data_type)?;
        clause(f, "DEFAULT", self.default.as_ref().map(Operand))?;
        clause(f, "EXPRESSION", self.expression.as_ref().map(Operand))?;
        self.marks.iter().try_for_each(|mark| write!(f, " {mark}"))
    }
}

impl Display for DictionaryClause {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let parameters = self.parameters.iter().map(|(key, value)| {
            let is_word = key.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
            format!("{} {}", if is_word { key.clone() } else { quote_name(key) }, Operand(value))
        });
        write!(f, "{}({})", self.name, parameters.collect::<Vec<_>>().join(" "))
    }
}
