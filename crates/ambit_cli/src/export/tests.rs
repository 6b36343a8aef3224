//! Values of every kind, through JSON and back.

use std::collections::BTreeMap;

use ambit_core::codec::Schema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    from_json::from_json,
    to_json::{Failure, misfit, to_json},
    writing::exact_json,
};

#[derive(Serialize, Deserialize)]
struct Gold(u32);

#[derive(Serialize, Deserialize)]
enum Item {
    #[serde(skip)]
    #[expect(dead_code, reason = "it only takes up a number")]
    Unsent,
    Torch,
    Coins(Gold),
    Sword {
        edge: f32,
        name: String,
    },
    Bag(Vec<Item>),
}

#[derive(Serialize, Deserialize)]
struct Hero {
    worn: Option<Item>,
    bag: Vec<Item>,
    fame: BTreeMap<(i8, char), bool>,
}

fn exported<T: Serialize + DeserializeOwned + 'static>(value: T) -> Option<String> {
    let schema = Schema::of::<T>();
    exact_json(schema.shape(), &schema.encode(&value).unwrap())
}

#[test]
fn a_value_reads_as_serde_json_would_write_it() {
    let sword = Item::Sword { edge: 0.1, name: "\"Å\"\n".into() };
    let bag = vec![Item::Torch, Item::Bag(vec![Item::Coins(Gold(300)), sword])];
    let hero = Hero { worn: None, bag, fame: [((-1, 'é'), true)].into() };
    assert_eq!(
        exported(hero).unwrap(),
        r#"{"worn":null,"bag":["Torch",{"Bag":[{"Coins":300},{"Sword":{"edge":0.1,"name":"\"Å\"\n"}}]}],"fame":[[[-1,"é"],true]]}"#
    );
}

#[test]
fn numbers_that_json_would_change_are_strings() {
    assert_eq!(
        exported(((1_u64 << 53) - 1, 1_u64 << 53, i64::MIN, u128::MAX)).unwrap(),
        r#"[9007199254740991,"9007199254740992","-9223372036854775808","340282366920938463463374607431768211455"]"#
    );
    assert_eq!(
        exported((f32::INFINITY, f64::NEG_INFINITY, f32::NAN, -0.0_f32)).unwrap(),
        r#"["inf","-inf","NaN",-0.0]"#
    );
}

#[test]
fn what_would_not_come_back_the_same_is_left_as_bytes() {
    assert_eq!(exported(Some(None::<u8>)), None);
    assert_eq!(exported(f32::from_bits(0x7fc0_1234)), None);
    assert_eq!(exported(vec![(); 1_000_000]), None);
    assert_eq!(exported((0..60).fold(Item::Torch, |item, _| Item::Bag(vec![item]))), None);
}

#[test]
fn bytes_of_another_type_do_not_fit_and_a_forged_length_allocates_nothing() {
    assert!(misfit(Schema::of::<u8>().shape(), &[1, 2]).unwrap().contains("left over"));
    assert!(misfit(Schema::of::<Item>().shape(), &[9]).unwrap().contains("no variant 9"));
    let longest = ambit_core::codec::encode(&u64::MAX).unwrap();
    assert!(misfit(Schema::of::<String>().shape(), &longest).is_some());
    assert!(misfit(Schema::of::<Vec<u8>>().shape(), &longest).is_some());
    assert_eq!(to_json(Schema::of::<Vec<()>>().shape(), &longest), Err(Failure::Unsuited));
}

#[test]
fn a_wrong_value_is_named_by_its_path() {
    let error = |bag| {
        from_json(Schema::of::<Hero>().shape(), &json!({ "worn": null, "bag": bag, "fame": [] }))
            .unwrap_err()
    };
    assert_eq!(
        error(json!(["Torch", { "Coins": -1 }])),
        "`value.bag.1.Coins` must be a `u32`, and is -1"
    );
    assert_eq!(
        error(json!([{ "Sword": { "edge": 1 } }])),
        "`value.bag.0.Sword` lacks the field `name`"
    );
    assert!(error(json!([{ "Sword": { "edge": 1e60, "name": "" } }])).contains("must be a `f32`"));
    assert!(error(json!([{ "Sword": { "egde": 1 } }])).contains("has no field `egde`"));
    assert!(error(json!(["Lamp"])).contains("one of the variants Torch, Coins, Sword, Bag"));
    assert!(error(json!(["Coins"])).contains("an object with the field `Coins`"));
}
