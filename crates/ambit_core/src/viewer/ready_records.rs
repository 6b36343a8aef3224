//! The values of records that many viewers need in one round, encoded once.
//!
//! A master keeps its [latest change](Latest) ready. In a crowd, most viewers lack the same few changes before it too.

use super::pair::Pair;
use crate::{
    Version,
    masters::{Latest, Master, Masters, Row},
};

/// How many masters it has a place for. Rows that are so far apart take each other's.
const PLACES: usize = 2_048;

#[derive(Clone)]
struct Place {
    /// The round and the row that it is for.
    key: Option<(u64, Row)>,
    /// The version of the oldest change in it.
    oldest: Version,
    values: Latest,
}

#[derive(Default)]
pub(super) struct ReadyRecords {
    places: Vec<Place>,
    buffer: Vec<u8>,
}

impl ReadyRecords {
    /// What a pair's viewer lacks, if that is little and everyone may see it.
    #[inline]
    pub fn values_for<'a>(&'a mut self, pair: &Pair, masters: &'a Masters) -> Option<&'a [u8]> {
        let (known, master) = (pair.acked.get()?, pair.master(masters));
        if known >= master.version {
            return None;
        }
        master
            .latest
            .values_after(known)
            .or_else(|| self.find(known, (masters.rounds(), pair.row), master))
    }

    fn find(&mut self, known: Version, key: (u64, Row), master: &Master) -> Option<&[u8]> {
        if self.places.is_empty() {
            self.places =
                vec![Place { key: None, oldest: Version(0), values: Latest::NONE }; PLACES];
        }
        let place = &mut self.places[key.1.0 as usize % PLACES];
        if place.key != Some(key)
            || known >= place.oldest
            || place.values.values_after(known).is_none()
        {
            let versions = master.snapshot.slots.iter().map(|slot| slot.version);
            let oldest = versions.filter(|version| *version > known).min()?;
            let values = Latest::of(&master.snapshot, oldest, &mut self.buffer);
            *place = Place { key: Some(key), oldest, values };
        }
        place.values.values_after(known)
    }
}
