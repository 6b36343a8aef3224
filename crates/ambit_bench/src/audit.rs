//! Compares a recovered world of traders with what they were told.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    crowd::Told,
    traders::{Goods, ITEMS_EACH},
};

/// Everything that was wrong in any recovery.
#[derive(Default)]
pub struct Audit {
    pub exact_lost: BTreeSet<u32>,
    pub applied_twice: BTreeSet<u32>,
    pub rejected_but_applied: BTreeSet<u32>,
    pub items_lost: BTreeSet<u64>,
    pub items_duplicated: BTreeSet<u64>,
}

fn tally<T: Ord + Copy>(recovered: &[Goods], list: fn(&Goods) -> &[T]) -> BTreeMap<T, u32> {
    let mut counts = BTreeMap::new();
    recovered.iter().flat_map(list).for_each(|it| *counts.entry(*it).or_default() += 1);
    counts
}

impl Audit {
    /// `told` has one for each player.
    pub fn check<'a>(
        &mut self,
        recovered: &[Goods],
        told: impl ExactSizeIterator<Item = &'a Told>,
    ) {
        let (items, receipts) =
            (tally(recovered, |it| &it.items), tally(recovered, |it| &it.receipts));
        self.items_lost
            .extend((0..told.len() as u64 * ITEMS_EACH).filter(|item| !items.contains_key(item)));
        self.items_duplicated.extend(items.iter().filter(|it| *it.1 > 1).map(|it| it.0));
        self.applied_twice.extend(receipts.iter().filter(|it| *it.1 > 1).map(|it| it.0));
        for told in told {
            self.exact_lost.extend(told.confirmed.iter().filter(|it| !receipts.contains_key(it)));
            self.rejected_but_applied
                .extend(told.rejected.iter().filter(|it| receipts.contains_key(it)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_audit_finds_each_kind_of_fault() {
        let items = (1..ITEMS_EACH).chain([7]).collect();
        let told = Told { confirmed: vec![1, 2], rejected: vec![3, 4], waiting: 0 };
        let mut audit = Audit::default();
        audit.check(&[Goods { items, receipts: vec![1, 3, 5, 5] }], [&told].into_iter());
        assert_eq!([audit.items_lost, audit.items_duplicated], [[0].into(), [7].into()]);
        assert_eq!(
            [audit.exact_lost, audit.rejected_but_applied, audit.applied_twice],
            [[2].into(), [3].into(), [5].into()]
        );
    }
}
