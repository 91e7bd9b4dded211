//! Skip indexes: what a part notes of each few granules, so that a scan may pass over them.

use serde::{Deserialize, Serialize};
use tally_types::DataType;

use crate::{Expr, ExprKind};

/// One INDEX of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SkipIndex {
    pub name: String,
    /// One for each of its expressions, or for a `set` one for all.
    pub summaries: Vec<Summary>,
    pub text_search: Option<TextSearch>,
}

/// What is noted of some expressions. A part stores this beside the notes, which serve only an index that asks for
/// exactly the same. So no change of a type or of a definition can make old notes mislead.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// Over column ids. Only a `Set` has more than one.
    pub exprs: Vec<Expr>,
    pub kind: SummaryKind,
    /// The most granules that one note covers.
    pub granularity: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SummaryKind {
    /// The least and the greatest value, and any NULL or NaN.
    MinMax,
    /// The distinct rows, if there are at most so many.
    Set { most_rows: u64 },
    /// A Bloom filter of the values or the arrays' elements, or with a `tokenizer` of their tokens.
    Bloom { tokenizer: Option<String>, shape: BloomShape },
}

/// A Bloom filter is as small as its rate of false positives allows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BloomShape {
    /// The bits that each term sets.
    pub hashes: u32,
    pub false_positive_rate: f64,
    pub most_bytes: u64,
}

/// How a `text` index has the functions of tokens search its expression.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TextSearch {
    /// Over column ids: a string, or an array of them.
    pub subject: Expr,
    pub tokenizer: String,
    /// Over one string, as column 0.
    pub preprocessor: Option<Expr>,
}

/// What a mutation does to the named index or projection in the parts that it covers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum IndexChange {
    Materialize(String),
    Clear(String),
    MaterializeProjection(String),
    ClearProjection(String),
}

impl TextSearch {
    /// A string, or each string of an array, after the preprocessor.
    pub fn preprocessed(&self, text: Expr) -> Expr {
        let Some(mut body) = self.preprocessor.clone() else { return text };
        if text.data_type.element().is_none() {
            body.substitute(&|_, data_type| text.clone().cast(data_type));
            return body;
        }

        let data_type = DataType::array(body.data_type.clone());
        let kind = ExprKind::MapArrays { arrays: vec![text], captures: Vec::new(), body: Box::new(body) };
        Expr { kind, data_type }
    }
}
