//! Tracing awkward types, and comparing their shapes.

#![allow(dead_code, reason = "only the types' shapes matter")]

use std::{
    collections::{BTreeMap, HashSet},
    fmt::Debug,
    net::SocketAddr,
    num::NonZero,
    ops::Range,
    time::Duration,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Schema, Shape, Skipped, Tolerance, decode, encode};

trait Value: Serialize + DeserializeOwned + 'static {}

impl<T: Serialize + DeserializeOwned + 'static> Value for T {}

macro_rules! serde_types {
    ($($type:item)*) => {$(#[derive(Debug, PartialEq, Serialize, Deserialize)] $type)*};
}

fn difference<Old: Value, New: Value>(tolerance: Tolerance) -> Option<String> {
    Schema::of::<Old>().shape().difference(Schema::of::<New>().shape(), tolerance, ["then", "now"])
}

#[track_caller]
fn assert_refused<Old: Value, New: Value>(expected: &str) {
    assert_eq!(difference::<Old, New>(Tolerance::Readable).as_deref(), Some(expected));
}

#[track_caller]
fn assert_survives<T: Value + Debug + PartialEq>(value: T) {
    let schema = Schema::of::<T>();
    assert_eq!(schema.decode(&schema.encode(&value).unwrap()), Ok(value));
}

serde_types! {
    enum Expression<T> { Sum(Box<Expression<T>>, Box<Expression<T>>), All(Vec<Expression<T>>), Leaf { value: Option<T> } }

    #[serde(transparent)]
    struct Forest(Vec<Forest>);

    struct Everything<T> {
        count: NonZero<u16>,
        wait: Duration,
        address: SocketAddr,
        ranges: (Range<u8>, Range<f32>),
        results: BTreeMap<String, Result<Expression<bool>, Expression<T>>>,
        forest: Forest,
    }

    enum Item { Sword, #[serde(skip)] Cheat, #[serde(alias = "Buckler")] Shield(u8), Potion { sips: u8 } }

    /// No sample passes its check.
    #[serde(try_from = "String")]
    struct Password(String);
}

impl TryFrom<String> for Password {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text == "sesame" { Ok(Self(text)) } else { Err("wrong") }
    }
}

#[test]
fn a_change_is_found_deep_in_recursive_generic_and_checked_types() {
    assert!(Schema::of::<Everything<u8>>().shape().is_complete());
    assert_refused::<Everything<u8>, Everything<i8>>(
        "`results.value.Err.Leaf.value` is `u8` then and `i8` now",
    );
}

#[test]
fn fields_may_be_renamed_but_not_moved_added_or_retyped() {
    serde_types! {
        struct Purse { gold: u32, gems: u32 }
        struct Renamed { coins: u32, gems: u32 }
        struct Aliased { #[serde(alias = "gold")] coins: u32, gems: u32 }
        struct Swapped { gems: u32, gold: u32 }
        struct SwappedAlias { gems: u32, #[serde(alias = "gold")] coins: u32 }
        struct Shifted { gems: u32, dust: u32 }
        struct Longer { gold: u32, gems: u32, dust: u32 }
        struct Wrapped(Purse);
    }
    assert_eq!(difference::<Purse, Renamed>(Tolerance::Readable), None);
    assert_eq!(difference::<Purse, Aliased>(Tolerance::Readable), None);
    assert_eq!(difference::<Purse, Wrapped>(Tolerance::Readable), None);
    assert_eq!(difference::<(u32, u32), Purse>(Tolerance::Readable), None);
    assert!(difference::<Purse, Renamed>(Tolerance::Exact).is_some());
    assert!(difference::<Purse, SwappedAlias>(Tolerance::Readable).is_some());
    assert_refused::<Purse, Swapped>("it is `{ gold, gems }` then and `{ gems, gold }` now");
    assert_refused::<Purse, Shifted>("it is `{ gold, gems }` then and `{ gems, dust }` now");
    assert_refused::<Purse, Longer>("it is `{ gold, gems }` then and `{ gold, gems, dust }` now");
    assert_refused::<Purse, (u32, i32)>("`gems` is `u32` then and `i32` now");
}

#[test]
fn variants_may_be_renamed_or_appended_but_not_moved_or_removed() {
    serde_types! {
        enum Door { Open, Shut }
        enum Appended { Open, #[serde(alias = "Shut")] Closed, Locked(u8) }
        enum Inserted { Open, Ajar, Shut }
        enum Skipping { Open, #[serde(skip)] Ajar, Shut }
    }
    assert_eq!(difference::<Door, Appended>(Tolerance::Readable), None);
    assert_eq!(difference::<Skipping, Inserted>(Tolerance::Readable), None);
    assert!(difference::<Skipping, Inserted>(Tolerance::Exact).unwrap().contains("`Ajar` is now"));
    assert_refused::<Appended, Door>("variant `Locked` is then and not now");
    assert_refused::<Door, Inserted>("variant `Shut` is number 2 then and 3 now");
    assert_refused::<Door, Skipping>("variant `Shut` is number 2 then and 3 now");
}

#[test]
fn the_variants_after_a_skipped_one_keep_their_meaning_and_their_bytes() {
    let items = || vec![Some(Item::Shield(3)), Some(Item::Potion { sips: 2 }), Some(Item::Sword)];
    assert_survives(items());
    assert_survives(Expression::Leaf { value: Some(Item::Potion { sips: 1 }) });
    assert_eq!(Schema::of::<Vec<Option<Item>>>().encode(&items()), encode(&items()));
    assert!(Schema::of::<Item>().encode(&Item::Cheat).is_err());
    assert!(Schema::of::<Item>().decode::<Item>(&[1, 0]).is_err());
}

#[test]
fn what_cannot_be_traced_matches_anything_and_is_never_misread() {
    serde_types! {
        enum Rank { Low, #[serde(skip)] Hidden, Middle, High }
    }
    assert!(!Schema::of::<(Password, Rank)>().shape().is_complete());
    assert_eq!(difference::<(Password, Rank), (Password, u8)>(Tolerance::Exact), None);
    assert_survives((Password("sesame".into()), Rank::Low));
    let error = Schema::of::<(Password, Rank)>().encode(&(Password("sesame".into()), Rank::Middle));
    assert!(error.unwrap_err().0.contains("to the end of its enum"));
}

#[test]
fn a_type_that_panics_on_a_made_up_value_is_traced_as_far_as_that() {
    serde_types! {
        #[serde(from = "u8")]
        struct Touchy(u8);
    }
    impl From<u8> for Touchy {
        fn from(number: u8) -> Self {
            assert!(number > 200);
            Self(number)
        }
    }
    assert!(!Schema::of::<(Touchy, u8)>().shape().is_complete());
    assert_survives((Touchy(201), 0_u8));
}

#[test]
fn a_field_that_is_left_out_is_an_error_even_if_the_rest_would_decode() {
    serde_types! {
        struct Stack { #[serde(skip_serializing_if = "is_zero")] level: u8, items: Vec<u8> }
    }
    fn is_zero(level: &u8) -> bool {
        *level == 0
    }
    let stack = Stack { level: 0, items: vec![1, 9] };
    assert_eq!(decode(&encode(&stack).unwrap()), Ok(Stack { level: 2, items: vec![9] }));
    assert!(Schema::of::<Stack>().encode(&stack).is_err());
}

#[test]
fn skipped_fields_are_noticed_by_the_room_that_they_take() {
    serde_types! {
        struct Plain { name: String, wait: Duration, tags: HashSet<u8>, next: Option<Box<Plain>> }
        enum Side { Left, Right }
        struct Padded { hits: u32, is_open: bool }
        struct Chest { is_open: bool, #[serde(skip)] coins: u8 }
        enum Trap { Armed { #[serde(skip)] damage: u32 }, Sprung }
        #[serde(transparent)]
        struct Counted { shown: u32, #[serde(skip)] hidden: u32 }
    }
    assert_eq!(Schema::of::<(Plain, Side)>().skipped(), Skipped::Nothing);
    assert_eq!(Schema::of::<Padded>().skipped(), Skipped::Possibly);
    assert_eq!(Schema::of::<Counted>().skipped(), Skipped::Possibly);
    assert_eq!(Schema::of::<Vec<Chest>>().skipped(), Skipped::Something);
    assert_eq!(Schema::of::<Trap>().skipped(), Skipped::Something);
}

#[test]
fn a_damaged_shape_is_compared_without_a_panic() {
    let sound = Schema::of::<Everything<u8>>().shape();
    let (bytes, mut rng) = (encode(sound).unwrap(), fastrand::Rng::with_seed(1));
    let mut refused = 0;
    for _ in 0..2_000 {
        let mut damaged = bytes.clone();
        damaged[rng.usize(..bytes.len())] = rng.u8(..60);
        if let Ok(shape) = decode::<Shape>(&damaged) {
            refused += usize::from(sound.difference(&shape, Tolerance::Exact, [""; 2]).is_some());
        }
    }
    assert!(refused > 100, "{refused}");
}
