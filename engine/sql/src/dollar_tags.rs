//! Tells the `$tag$` that opens a string from one that starts a name: only the first kind comes again.

use std::collections::HashMap;

/// The index takes its tags from this much text, which bounds its size.
const INDEXED_BYTES: usize = 1 << 20;

/// What is known of the tags in one text. Without it, each tag that is never closed would search all the rest.
#[derive(Default)]
pub struct DollarTags<'a> {
    /// Where each tag starts for the last time. Empty until a search has failed.
    last_starts: HashMap<&'a [u8], usize>,
}

impl<'a> DollarTags<'a> {
    /// The `$tag$` or `$$` that opens a string at `start`.
    pub fn opening(&mut self, text: &'a [u8], start: usize) -> Option<&'a [u8]> {
        let tag = tag_at(text, start)?;
        let end = start + tag.len();
        if let Some(&last_start) = self.last_starts.get(tag).filter(|_| tag != b"$$") {
            return (last_start >= end).then_some(tag);
        }
        if tag == b"$$" || text[end..].windows(tag.len()).any(|bytes| bytes == tag) {
            return Some(tag);
        }

        self.index(text, start);
        None
    }

    fn index(&mut self, text: &'a [u8], from: usize) {
        self.last_starts.clear();
        for start in from..text.len() {
            let Some(tag) = tag_at(text, start) else { continue };
            if start - from < INDEXED_BYTES || self.last_starts.contains_key(tag) {
                self.last_starts.insert(tag, start);
            }
        }
    }
}

fn tag_at(text: &[u8], start: usize) -> Option<&[u8]> {
    let rest = text[start..].strip_prefix(b"$")?;
    let length = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
    (rest.get(length) == Some(&b'$')).then(|| &text[start..start + length + 2])
}
