//! Lists of indices into another list, gathered with no branch to mispredict.

#[derive(Default)]
pub(super) struct IndexList {
    indices: Vec<u32>,
    count: usize,
}

impl IndexList {
    /// Empties it, and has `fill` offer it at most `most` indices. One more may be pushed for each of
    /// those that it declines.
    #[inline]
    pub fn refill(&mut self, most: usize, fill: impl FnOnce(&mut Appender)) {
        self.indices.resize(self.indices.len().max(most), 0);
        self.count = 0;
        self.extend(fill);
    }

    /// Has `fill` offer it some of those that it has declined.
    #[inline]
    pub fn extend(&mut self, fill: impl FnOnce(&mut Appender)) {
        let mut appender = Appender { indices: &mut self.indices, count: self.count };
        fill(&mut appender);
        self.count = appender.count;
    }

    #[inline]
    pub fn push(&mut self, index: usize) {
        self.indices[self.count] = index as u32;
        self.count += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.indices[..self.count].iter().map(|index| *index as usize)
    }
}

/// It is a local value, so a loop keeps its count in a register.
pub(super) struct Appender<'a> {
    indices: &'a mut [u32],
    count: usize,
}

impl Appender<'_> {
    #[inline]
    pub fn offer(&mut self, index: usize, is_wanted: bool) {
        self.indices[self.count] = index as u32;
        self.count += usize::from(is_wanted);
    }
}
