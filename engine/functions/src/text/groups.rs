//! Counting matches, and taking the groups of regular expressions.

use memchr::memmem;
use regex::bytes::{Captures, Regex};
use tally_types::{Column, DataType, Result, StrBuilder, bail};

use super::patterns::{Case, group_text};
use super::splitting::string_arrays;
use super::{map_strings, re2};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, integers_or, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("countSubstrings", |call| count_substrings(call, Case::Sensitive))
        .takes("(s, part[, start])", 2..=3)
        .about("How often `part` occurs, without overlaps.")
        .example("countSubstrings('aaaa', 'aa')", "2"),
    declare("countSubstringsCaseInsensitive", |call| count_substrings(call, Case::Insensitive))
        .takes("(s, part[, start])", 2..=3)
        .about("Like `countSubstrings`, ignoring the case of ASCII letters.")
        .example("countSubstringsCaseInsensitive('aAbA', 'a')", "3"),
    declare("countSubstringsCaseInsensitiveUTF8", |call| count_substrings(call, Case::InsensitiveUnicode))
        .takes("(s, part)", 2..=2)
        .about("Like `countSubstrings`, ignoring the case of all letters.")
        .example("countSubstringsCaseInsensitiveUTF8('Été', 'é')", "2"),
    declare("countMatches", |call| count_matches(call, Case::Sensitive))
        .takes("(s, regex)", 2..=2)
        .about("The number of matches that are not empty.")
        .example("countMatches('a=1, b=22', '[0-9]+')", "2"),
    declare("countMatchesCaseInsensitive", |call| count_matches(call, Case::Insensitive))
        .takes("(s, regex)", 2..=2)
        .about("Like `countMatches`, ignoring case.")
        .example("countMatchesCaseInsensitive('aA', 'a')", "2"),
    declare("regexpExtract", extract_group)
        .aliases(&["REGEXP_EXTRACT", "REGEXP_SUBSTR"])
        .takes("(s, regex[, group])", 2..=3)
        .about("One group of the first match: by default the first, and with 0 the whole match.")
        .example("regexpExtract('100-200', '([0-9]+)-([0-9]+)', 2)", "200"),
    declare("extractGroups", first_groups)
        .takes("(s, regex)", 2..=2)
        .about("The groups of the first match.")
        .example("extractGroups('a=1 b=2', '(.)=(.)')", "['a','1']"),
    declare("extractAllGroupsVertical", |call| all_groups(call, push_by_match))
        .aliases(&["extractAllGroups"])
        .takes("(s, regex)", 2..=2)
        .about("For each match, its groups.")
        .example("extractAllGroupsVertical('a=1 b=2', '(.)=(.)')", "[['a','1'],['b','2']]"),
    declare("extractAllGroupsHorizontal", |call| all_groups(call, push_by_group))
        .takes("(s, regex)", 2..=2)
        .about("For each group, its matches.")
        .example("extractAllGroupsHorizontal('a=1 b=2', '(.)=(.)')", "[['a','b'],['1','2']]"),
    declare("regexpQuoteMeta", quote)
        .takes("(s)", 1..=1)
        .about("A regular expression that matches the text itself.")
        .example("match('1+1', regexpQuoteMeta('1+1'))", "1"),
];

fn count_substrings(call: &Call, case: Case) -> Bound {
    call.expect("ssi")?;
    bound(DataType::UInt64, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let parts = Strings::of(&args[1])?;
        let starts = integers_or(args, 2, 1)?;

        numbers(rows, |row| {
            let skipped = usize::try_from(starts[row].max(1) - 1).unwrap_or(usize::MAX);
            let text = case.fold(texts.get(row).get(skipped..).unwrap_or_default());
            let part = case.fold(parts.get(row));
            if part.is_empty() { 0 } else { memmem::find_iter(&text, &part).count() as u64 }
        })
    })
}

/// The regular expression of the second argument.
fn regex_of(call: &Call, case: Case) -> Result<Regex> {
    let pattern = call.constant(1)?.as_bytes().ok_or_else(|| call.refusal())?;
    re2::compile(pattern, case != Case::Sensitive)
}

fn count_matches(call: &Call, case: Case) -> Bound {
    call.expect("s")?;
    let regex = regex_of(call, case)?;
    bound(DataType::UInt64, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| regex.find_iter(texts.get(row)).filter(|found| !found.is_empty()).count() as u64)
    })
}

fn extract_group(call: &Call) -> Bound {
    call.expect("ssi")?;
    // The zeros that pad a FixedString would count as part of the text or the pattern.
    call.require(!call.any_type(|given| matches!(given, DataType::FixedString(_))))?;
    let regex = regex_of(call, Case::Sensitive)?;
    let last_group = regex.captures_len() as i128 - 1;

    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let groups = integers_or(args, 2, last_group.min(1))?;

        strings(rows, |row, out| {
            let group = groups[row];
            if !(0..=last_group).contains(&group) {
                bail!(INDEX_OF_POSITIONAL_ARGUMENT_IS_OUT_OF_RANGE, "The pattern has no group {group}");
            }
            if let Some(captures) = regex.captures(texts.get(row)) {
                out.extend(group_text(&captures, group as usize));
            }
            Ok(())
        })
    })
}

fn regex_with_groups(call: &Call) -> Result<Regex> {
    call.expect("s")?;
    let regex = regex_of(call, Case::Sensitive)?;
    if regex.captures_len() == 1 {
        bail!(BAD_ARGUMENTS, "The pattern of {} needs a group in round brackets", call.name());
    }
    Ok(regex)
}

fn first_groups(call: &Call) -> Bound {
    let regex = regex_with_groups(call)?;
    bound(DataType::array(DataType::String), move |args, rows| {
        let texts = Strings::of(&args[0])?;
        string_arrays(rows, |row, pieces| {
            let Some(captures) = regex.captures(texts.get(row)) else { return };
            for group in 1..captures.len() {
                pieces.push(group_text(&captures, group));
            }
        })
    })
}

/// Arrays of strings, being built.
struct Lists {
    offsets: Vec<u64>,
    pieces: StrBuilder,
}

impl Lists {
    fn push<'a>(&mut self, list: impl Iterator<Item = &'a [u8]>) {
        for piece in list {
            self.pieces.push(piece);
        }
        self.offsets.push(self.pieces.len() as u64);
    }
}

fn push_by_match(matches: &[Captures], groups: usize, lists: &mut Lists) {
    for captures in matches {
        lists.push((1..=groups).map(|group| group_text(captures, group)));
    }
}

fn push_by_group(matches: &[Captures], groups: usize, lists: &mut Lists) {
    for group in 1..=groups {
        lists.push(matches.iter().map(|captures| group_text(captures, group)));
    }
}

fn all_groups(call: &Call, push: fn(&[Captures], usize, &mut Lists)) -> Bound {
    let regex = regex_with_groups(call)?;
    let groups = regex.captures_len() - 1;

    bound(DataType::array(DataType::array(DataType::String)), move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let mut lists = Lists { offsets: vec![0], pieces: StrBuilder::default() };
        let mut offsets = vec![0];

        for row in 0..rows {
            let text = texts.get(row);
            let mut matches = Vec::new();
            for captures in regex.captures_iter(text).filter(|captures| captures.get_match().start() < text.len()) {
                matches.push(captures);
                check_size((matches.len() * groups * size_of::<Captures>()) as u128)?;
            }

            push(&matches, groups, &mut lists);
            check_size((lists.pieces.len() + lists.pieces.bytes.len()) as u128)?;
            offsets.push(lists.offsets.len() as u64 - 1);
        }
        Ok(Column::array(offsets, Column::array(lists.offsets, lists.pieces.finish().into())))
    })
}

fn quote(call: &Call) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, |text, out| {
        for byte in text {
            if b"\0\\|()^$.[]?*+{:-".contains(byte) {
                out.push(b'\\');
            }
            out.push(*byte);
        }
    })
}
