//! Takes one change out of a value that has changed again since: a three-way merge.

#[cfg(feature = "sharding")]
use std::any::Any;
use std::collections::BTreeMap;

use serde::{Serialize, de::DeserializeOwned};
use serde_value::Value;

#[cfg(feature = "sharding")]
use crate::shared::registry::component::Boxed;

/// Larger numbers are ids, such as entities, and not amounts.
const LARGEST_AMOUNT: i128 = 1 << 53;

/// `now` without the change from `before` to `after`. `None` if the two changes cannot be told apart,
/// or the type cannot hold the result, as when what was given has been spent.
pub fn undo_change<T: Serialize + DeserializeOwned>(before: &T, after: &T, now: &T) -> Option<T> {
    let tree = |value: &T| serde_value::to_value(value).ok();
    merge(&tree(before)?, &tree(after)?, &tree(now)?)?.deserialize_into().ok()
}

/// The same, with the type erased.
#[cfg(feature = "sharding")]
pub(crate) fn undo_erased<T: Serialize + DeserializeOwned + Send + Sync + 'static>(
    before: &dyn Any,
    after: &dyn Any,
    now: &dyn Any,
) -> Option<Boxed> {
    let undone: T =
        undo_change(before.downcast_ref()?, after.downcast_ref()?, now.downcast_ref()?)?;
    Some(Box::new(undone))
}

fn merge(before: &Value, after: &Value, now: &Value) -> Option<Value> {
    use Value::{F32, F64, I64, Map, Newtype, Option as Maybe, Seq};

    let inner = |before, after, now| merge(before, after, now).map(Box::new);
    Some(match (before, after, now) {
        _ if before == after => now.clone(),
        _ if after == now => before.clone(),
        (Newtype(before), Newtype(after), Newtype(now)) => Newtype(inner(before, after, now)?),
        (Maybe(Some(before)), Maybe(Some(after)), Maybe(Some(now))) => {
            Maybe(Some(inner(before, after, now)?))
        }
        (F32(before), F32(after), F32(now)) => F32(now - after + before),
        (F64(before), F64(after), F64(now)) => F64(now - after + before),
        (Map(before), Map(after), Map(now)) => Map(merge_maps(before, after, now)?),
        (Seq(before), Seq(after), Seq(now)) => Seq(merge_lists(before, after, now)?),
        _ => I64((amount(now)? - amount(after)? + amount(before)?).try_into().ok()?),
    })
}

fn amount(value: &Value) -> Option<i128> {
    let number: i128 = match *value {
        Value::U8(number) => number.into(),
        Value::U16(number) => number.into(),
        Value::U32(number) => number.into(),
        Value::U64(number) => number.into(),
        Value::I8(number) => number.into(),
        Value::I16(number) => number.into(),
        Value::I32(number) => number.into(),
        Value::I64(number) => number.into(),
        _ => return None,
    };
    (number.abs() < LARGEST_AMOUNT).then_some(number)
}

type Entries = BTreeMap<Value, Value>;

/// Structs and enums' variants are maps too.
fn merge_maps(before: &Entries, after: &Entries, now: &Entries) -> Option<Entries> {
    let mut merged = now.clone();
    for key in before.keys().chain(after.keys()) {
        let value = match (before.get(key), after.get(key), now.get(key)) {
            (before, after, _) if before == after => continue,
            (before, after, now) if after == now => before.cloned(),
            (before, after, now) => {
                // In a map of counts, a missing entry is a count of none.
                let [before, after, now] =
                    [before, after, now].map(|count| count.unwrap_or(&Value::U8(0)));
                Some(merge(before, after, now)?)
            }
        };
        match value {
            Some(value) => merged.insert(key.clone(), value),
            None => merged.remove(key),
        };
    }
    Some(merged)
}

/// Tuples and arrays are lists whose length never changes.
fn merge_lists(before: &[Value], after: &[Value], now: &[Value]) -> Option<Vec<Value>> {
    if before.len() == after.len() && after.len() == now.len() {
        let triples = before.iter().zip(after).zip(now);
        return triples.map(|((before, after), now)| merge(before, after, now)).collect();
    }
    let (mut removed, mut merged) = (before.to_vec(), now.to_vec());
    for item in after {
        match removed.iter().position(|other| other == item) {
            Some(kept) => removed.remove(kept),
            None => merged.remove(merged.iter().rposition(|other| other == item)?),
        };
    }
    merged.extend(removed);
    Some(merged)
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Bag {
        coins: u32,
        items: Vec<char>,
        ores: BTreeMap<u8, u16>,
    }

    fn bag(coins: u32, items: &str, ores: &[(u8, u16)]) -> Bag {
        Bag { coins, items: items.chars().collect(), ores: ores.iter().copied().collect() }
    }

    fn undone(before: Bag, after: Bag, now: Bag) -> Option<Bag> {
        undo_erased::<Bag>(&before, &after, &now).map(|bag| *bag.downcast().unwrap())
    }

    #[test]
    fn the_later_change_to_each_field_is_kept() {
        let (before, after) = (bag(10, "ab", &[(1, 5)]), bag(15, "ac", &[(2, 3)]));
        let now = bag(13, "acd", &[(2, 4), (3, 1)]);
        assert_eq!(undone(before, after, now), Some(bag(8, "adb", &[(1, 5), (2, 1), (3, 1)])));
    }

    #[test]
    fn what_was_given_and_has_been_spent_cannot_be_taken_back() {
        assert_eq!(undone(bag(0, "", &[]), bag(5, "", &[]), bag(1, "", &[])), None);
        assert_eq!(undone(bag(0, "", &[]), bag(0, "a", &[]), bag(1, "", &[])), None);
    }
}
