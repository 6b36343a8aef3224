//! Lists of places in another list, gathered with no branch to mispredict.

#[derive(Default)]
pub(super) struct Places {
    places: Vec<u32>,
    count: usize,
}

impl Places {
    /// Empties it, and has `fill` offer it at most `most` places. One more may be pushed for each of
    /// those that it declines.
    #[inline]
    pub fn refill(&mut self, most: usize, fill: impl FnOnce(&mut Offers)) {
        self.places.resize(self.places.len().max(most), 0);
        let mut offers = Offers { places: &mut self.places, count: 0 };
        fill(&mut offers);
        self.count = offers.count;
    }

    pub fn push(&mut self, place: usize) {
        self.places[self.count] = place as u32;
        self.count += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.places[..self.count].iter().map(|place| *place as usize)
    }
}

/// It is a local value, so a loop keeps its count in a register.
pub(super) struct Offers<'a> {
    places: &'a mut [u32],
    count: usize,
}

impl Offers<'_> {
    #[inline]
    pub fn offer(&mut self, place: usize, is_wanted: bool) {
        self.places[self.count] = place as u32;
        self.count += usize::from(is_wanted);
    }
}
