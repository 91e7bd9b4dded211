//! Columns of byte strings.

use super::Buffer;

/// Strings up to this length are copied as if they had it.
const SHORT: usize = 32;

/// Copies at least `length` bytes. One copy of a fixed size is much faster than a call to memcpy.
#[inline(always)]
pub fn copy_loosely(from: &[u8], length: usize, to: &mut [u8]) {
    // Out of line, or the compiler makes one call to memcpy of both arms.
    #[inline(never)]
    fn exactly(from: &[u8], to: &mut [u8]) {
        to.copy_from_slice(from);
    }
    match (from.first_chunk::<SHORT>(), to.first_chunk_mut::<SHORT>()) {
        (Some(from), Some(to)) if length <= SHORT => *to = *from,
        _ => exactly(&from[..length], &mut to[..length]),
    }
}

/// Row `i` is `bytes[offsets[i]..offsets[i + 1]]`. In a slice, the first offset is not zero.
#[derive(Clone, Debug)]
pub struct StrColumn {
    pub offsets: Buffer<u64>,
    pub bytes: Buffer<u8>,
}

impl StrColumn {
    #[inline]
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let bytes: &[u8] = &self.bytes;
        self.offsets.windows(2).map(move |ends| &bytes[ends[0] as usize..ends[1] as usize])
    }

    /// The bytes of all rows, end to end.
    pub fn used_bytes(&self) -> &[u8] {
        &self.bytes[self.offsets[0] as usize..self.offsets[self.len()] as usize]
    }

    pub(super) fn take(&self, rows: &[u32]) -> StrColumn {
        let from_offsets: &[u64] = &self.offsets;
        let from: &[u8] = &self.bytes;

        let mut offsets = Vec::with_capacity(rows.len() + 1);
        let mut total = 0;
        offsets.push(0);
        offsets.extend(rows.iter().map(|&row| {
            total += from_offsets[row as usize + 1] - from_offsets[row as usize];
            total
        }));
        super::select::check_copies(total as usize, from.len());

        let mut bytes = vec![0; total as usize + SHORT];
        for (&row, ends) in rows.iter().zip(offsets.windows(2)) {
            let start = from_offsets[row as usize] as usize;
            let at = ends[0] as usize;
            let length = (ends[1] - ends[0]) as usize;
            copy_loosely(&from[start..], length, &mut bytes[at..]);
        }
        bytes.truncate(total as usize);
        StrColumn { offsets: offsets.into(), bytes: bytes.into() }
    }
}

impl<S: AsRef<[u8]>> FromIterator<S> for StrColumn {
    fn from_iter<I: IntoIterator<Item = S>>(items: I) -> Self {
        let mut builder = StrBuilder::default();
        for item in items {
            builder.push(item.as_ref());
        }
        builder.finish()
    }
}

/// Builds a [`StrColumn`]: [`push`](Self::push) a row, or write to `bytes` and then [`end_row`](Self::end_row).
#[derive(Clone, Debug)]
pub struct StrBuilder {
    pub offsets: Vec<u64>,
    pub bytes: Vec<u8>,
}

impl Default for StrBuilder {
    fn default() -> Self {
        StrBuilder::with_capacity(0, 0)
    }
}

impl StrBuilder {
    pub fn with_capacity(rows: usize, bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        StrBuilder { offsets, bytes: Vec::with_capacity(bytes) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }

    #[inline]
    pub fn push(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
        self.end_row();
    }

    #[inline]
    pub fn end_row(&mut self) {
        self.offsets.push(self.bytes.len() as u64);
    }

    /// Copies rows of a column.
    pub fn extend(&mut self, from: &StrColumn, rows: std::ops::Range<usize>) {
        let (start, end) = (from.offsets[rows.start], from.offsets[rows.end]);
        let base = self.bytes.len() as u64;
        self.bytes.extend_from_slice(&from.bytes[start as usize..end as usize]);
        self.offsets.extend(from.offsets[rows.start + 1..rows.end + 1].iter().map(|offset| offset - start + base));
    }

    pub fn finish(self) -> StrColumn {
        StrColumn { offsets: self.offsets.into(), bytes: self.bytes.into() }
    }
}
