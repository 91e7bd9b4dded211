//! Searching for several texts or regular expressions at once.

use std::collections::HashMap;

use memchr::memmem;
use regex::bytes::Regex;
use tally_types::{Column, DataType, Result};

use super::patterns::{Case, Syntax};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, declare};
use crate::operands::Strings;
use crate::predicate::Predicate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("multiSearchAny", |call| search(call, Needles::Texts(Case::Sensitive), Answer::Any))
        .aliases(&["multiSearchAnyUTF8"])
        .takes("(s, parts)", 2..=2)
        .predicate(Predicate::Text(super::clues::of_any_part))
        .about("Whether `s` contains any string of an array.")
        .example("multiSearchAny('retargeting', ['paid', 'target'])", "1"),
    declare("multiSearchAnyCaseInsensitive", |call| search(call, Needles::Texts(Case::Insensitive), Answer::Any))
        .takes("(s, parts)", 2..=2)
        .about("Whether any of the parts occurs, ignoring the case of ASCII letters.")
        .example("multiSearchAnyCaseInsensitive('GoogleBot', ['bot', 'spider'])", "1"),
    declare("multiSearchAnyCaseInsensitiveUTF8", |call| {
        search(call, Needles::Texts(Case::InsensitiveUnicode), Answer::Any)
    })
    .takes("(s, parts)", 2..=2)
    .about("The same, ignoring the case of all letters.")
    .example("multiSearchAnyCaseInsensitiveUTF8('ÉTÉ', ['été'])", "1"),
    declare("multiSearchFirstIndex", |call| search(call, Needles::Texts(Case::Sensitive), Answer::FirstIndex))
        .aliases(&["multiSearchFirstIndexUTF8"])
        .takes("(s, parts)", 2..=2)
        .about("The number of the first of the parts that occurs, from 1, or 0.")
        .example("multiSearchFirstIndex('rollup', ['x', 'up'])", "2"),
    declare("multiSearchFirstIndexCaseInsensitive", |call| {
        search(call, Needles::Texts(Case::Insensitive), Answer::FirstIndex)
    })
    .takes("(s, parts)", 2..=2)
    .about("The same, ignoring the case of ASCII letters.")
    .example("multiSearchFirstIndexCaseInsensitive('rollup', ['x', 'UP'])", "2"),
    declare("multiSearchFirstPosition", |call| search(call, Needles::Texts(Case::Sensitive), Answer::FirstPosition))
        .takes("(s, parts)", 2..=2)
        .about("The first byte at which any of the parts occurs, from 1, or 0.")
        .example("multiSearchFirstPosition('rollup', ['up', 'll'])", "3"),
    declare("multiSearchFirstPositionCaseInsensitive", |call| {
        search(call, Needles::Texts(Case::Insensitive), Answer::FirstPosition)
    })
    .takes("(s, parts)", 2..=2)
    .about("The same, ignoring the case of ASCII letters.")
    .example("multiSearchFirstPositionCaseInsensitive('rollup', ['UP', 'LL'])", "3"),
    declare("multiSearchAllPositions", |call| search(call, Needles::Texts(Case::Sensitive), Answer::AllPositions))
        .takes("(s, parts)", 2..=2)
        .about("The `position` of each of the parts.")
        .example("multiSearchAllPositions('rollup', ['up', 'x'])", "[5,0]"),
    declare("multiSearchAllPositionsCaseInsensitive", |call| {
        search(call, Needles::Texts(Case::Insensitive), Answer::AllPositions)
    })
    .takes("(s, parts)", 2..=2)
    .about("The same, ignoring the case of ASCII letters.")
    .example("multiSearchAllPositionsCaseInsensitive('rollup', ['UP', 'x'])", "[5,0]"),
    declare("multiMatchAny", |call| search(call, Needles::Regexes, Answer::Any))
        .takes("(s, regexes)", 2..=2)
        .about("Whether any of the regular expressions matches.")
        .example("multiMatchAny('order 66', ['^[0-9]', '[0-9]$'])", "1"),
    declare("multiMatchAnyIndex", |call| search(call, Needles::Regexes, Answer::FirstIndex))
        .takes("(s, regexes)", 2..=2)
        .about("The number of the first of them that matches, from 1, or 0.")
        .example("multiMatchAnyIndex('order 66', ['^[0-9]', '[0-9]$'])", "2"),
    declare("multiMatchAllIndices", |call| search(call, Needles::Regexes, Answer::AllIndices))
        .takes("(s, regexes)", 2..=2)
        .about("The numbers of all of them that match.")
        .example("multiMatchAllIndices('order 66', ['^o', 'x', '6$'])", "[1,3]"),
];

#[derive(Clone, Copy)]
enum Needles {
    Texts(Case),
    Regexes,
}

/// What is made of the position of each needle, which is 0 where it does not occur.
#[derive(Clone, Copy)]
enum Answer {
    Any,
    FirstIndex,
    FirstPosition,
    AllPositions,
    AllIndices,
}

/// Finds needles, and compiles each regular expression once a batch.
struct Searcher<'a> {
    needles: Needles,
    regexes: HashMap<&'a [u8], Regex>,
}

impl<'a> Searcher<'a> {
    const MOST_REGEXES: usize = 1024;

    /// `text` is already in the case that is searched.
    fn position(&mut self, text: &[u8], needle: &'a [u8]) -> Result<u64> {
        let found = match self.needles {
            Needles::Texts(case) => memmem::find(text, &case.fold(needle)),
            Needles::Regexes => {
                if !self.regexes.contains_key(needle) {
                    if self.regexes.len() == Self::MOST_REGEXES {
                        self.regexes.clear();
                    }
                    self.regexes.insert(needle, Syntax::Regex.compile(needle)?);
                }
                self.regexes[needle].find(text).map(|found| found.start())
            }
        };
        Ok(found.map_or(0, |at| at as u64 + 1))
    }
}

fn search(call: &Call, needles: Needles, answer: Answer) -> Bound {
    call.expect("sa")?;
    let element = call.element(1)?;
    let is_empty_literal = element == DataType::Nothing && call.args[1].constant.is_some();
    call.require(element.plain().is_string() || is_empty_literal)?;

    let result = match answer {
        Answer::Any => DataType::UInt8,
        Answer::FirstIndex | Answer::FirstPosition => DataType::UInt64,
        Answer::AllPositions | Answer::AllIndices => DataType::array(DataType::UInt64),
    };
    let kernel = bound(result, move |args, rows| search_rows(args, rows, needles, answer));
    call.with_casts(vec![call.type_of(0).clone(), DataType::array(DataType::String)], kernel)
}

fn search_rows(args: &[Column], rows: usize, needles: Needles, answer: Answer) -> Result<Column> {
    let texts = Strings::of(&args[0])?;
    let is_constant = matches!(args[1], Column::Const(_));
    let lists = if is_constant { args[1].repeat_first(1) } else { args[1].clone() }.flatten();
    let lists = lists.arrays()?;
    let all_needles = lists.values.strings()?;

    let mut searcher = Searcher { needles, regexes: HashMap::new() };
    let mut positions = Vec::new();
    let mut values: Vec<u64> = Vec::new();
    let mut offsets = vec![0];
    for row in 0..rows {
        let text = match needles {
            Needles::Texts(case) => case.fold(texts.get(row)),
            Needles::Regexes => texts.get(row).into(),
        };
        positions.clear();
        for needle in lists.range(if is_constant { 0 } else { row }) {
            positions.push(searcher.position(&text, all_needles.get(needle))?);
        }

        let mut found = (1..).zip(&positions).filter(|(_, position)| **position > 0);
        match answer {
            // As in ClickHouse, an empty text has none of the parts, not even an empty one.
            Answer::Any if text.is_empty() && matches!(needles, Needles::Texts(_)) => values.push(0),
            Answer::Any | Answer::FirstIndex => values.push(found.next().map_or(0, |(index, _)| index)),
            Answer::FirstPosition => values.push(found.map(|(_, position)| *position).min().unwrap_or(0)),
            Answer::AllPositions => values.extend(&positions),
            Answer::AllIndices => values.extend(found.map(|(index, _)| index)),
        }
        check_size(values.len() as u128)?;
        offsets.push(values.len() as u64);
    }

    Ok(match answer {
        Answer::Any => values.iter().map(|&index| u8::from(index > 0)).collect::<Vec<u8>>().into(),
        Answer::FirstIndex | Answer::FirstPosition => values.into(),
        Answer::AllPositions | Answer::AllIndices => Column::array(offsets, values.into()),
    })
}
