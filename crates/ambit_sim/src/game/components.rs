//! The game's components, and how to read them back for comparison.

use std::collections::{BTreeMap, BTreeSet};

use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};
use bevy_ambit::{Grant, Replica};
use serde::{Deserialize, Serialize, Serializer, ser::Error};

use super::players::player_of;
use crate::{
    ledger::{Attribute, Value},
    plan::Kind,
};

/// Deeper than any hierarchy but a cycle.
const MAX_DEPTH: usize = 32;

/// The game's own name for an entity.
#[derive(Component, Clone, Copy, Debug, Serialize, Deserialize)]
#[component(on_add = index, on_remove = unindex)]
pub struct Tag {
    pub id: u16,
    pub kind: Kind,
    /// The player who controls it.
    pub owner: Option<u8>,
}

impl Tag {
    /// Its `y` in the world. Nothing in the game changes that, whatever it is put under, and none is
    /// zero. So an entity at another height has had its local position taken for its global one.
    pub fn height(&self) -> f32 {
        f32::from(1 + self.id % 5)
    }
}

/// Every entity with a [`Tag`], however it is disabled.
#[derive(Resource, Default)]
pub struct Tagged(BTreeSet<Entity>);

fn index(mut world: DeferredWorld, context: HookContext) {
    world.resource_mut::<Tagged>().0.insert(context.entity);
}

fn unindex(mut world: DeferredWorld, context: HookContext) {
    world.resource_mut::<Tagged>().0.remove(&context.entity);
}

/// Coins, with a receipt for each payment that has changed their number.
#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Purse {
    pub coins: i64,
    pub receipts: Vec<u32>,
}

impl Purse {
    pub fn holding(payment: u32, coins: i64) -> Self {
        Self { coins, receipts: vec![payment] }
    }

    pub fn add(&mut self, payment: u32, coins: i64) {
        self.coins += coins;
        self.receipts.push(payment);
    }
}

#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub enum Gear {
    Bare,
    Sword { edge: i16, name: Option<String> },
    Quiver(Vec<u8>),
    Satchel(BTreeMap<String, (u64, bool)>),
}

impl Gear {
    pub fn numbered(value: u8) -> Self {
        match value % 4 {
            0 => Self::Bare,
            1 => Self::Sword {
                edge: -i16::from(value),
                name: (value > 127).then(|| format!("épée {value}")),
            },
            // The longest of these take more than one datagram.
            2 => Self::Quiver(vec![value; if value > 200 { 1_500 } else { value.into() }]),
            _ => Self::Satchel(BTreeMap::from_iter(
                (0..value % 7).map(|slot| (slot.to_string(), (u64::MAX >> slot, value > slot))),
            )),
        }
    }
}

/// Stored, and not replicated.
#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Secret(pub u8);

#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Aim(#[entities] pub Entity);

#[derive(Component, Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Relic {
    Cup,
    #[serde(skip)]
    #[expect(dead_code, reason = "it only shifts the variants after it")]
    Forgery,
    Ring,
    Crown,
}

/// It cannot be encoded while it is true.
#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Curse(#[serde(serialize_with = "refuse_true")] pub bool);

fn refuse_true<S: Serializer>(is_cursed: &bool, serializer: S) -> Result<S::Ok, S::Error> {
    if *is_cursed {
        Err(S::Error::custom("it is cursed"))
    } else {
        serializer.serialize_bool(false)
    }
}

#[derive(Component, Clone, Debug, Serialize, Deserialize)]
#[require(Armour)]
pub struct Sturdy;

#[derive(Component, Clone, Debug, Default, Serialize, Deserialize)]
pub struct Armour(pub u8);

#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Lock {
    pub times_opened: u32,
    #[serde(skip)]
    pub has_treasure: bool,
}

/// The master's [`Lock`] was given its treasure in this app, and has not left it since.
#[derive(Component)]
pub struct Stocked;

/// What a grant lets a client write.
#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Dial(pub u8);

/// What an avatar's tick inputs have added up to. It is predicted.
#[derive(Component, Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stride {
    pub distance: i64,
    pub stomps: Vec<u32>,
}

/// Only monsters have it.
#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Health(pub u32);

/// The game's own disabling component.
#[derive(Component, Clone)]
pub struct Dormant;

/// The game has disabled this entity, and is to enable it again.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Shelved;

/// Every tagged entity in the world.
pub fn tagged(world: &World) -> impl Iterator<Item = (Tag, EntityRef<'_>)> {
    world.resource::<Tagged>().0.iter().filter_map(|entity| {
        let entity = world.get_entity(*entity).ok()?;
        Some((*entity.get::<Tag>()?, entity))
    })
}

pub fn is_master(entity: EntityRef) -> bool {
    !entity.contains::<Replica>()
}

/// The master or the replica with this id.
pub fn find(world: &World, id: u16) -> Option<EntityRef<'_>> {
    tagged(world).find(|(tag, _)| tag.id == id).map(|(_, entity)| entity)
}

/// The entity and then its ancestors.
pub fn lineage(world: &World, entity: Entity) -> impl Iterator<Item = Entity> {
    let parent = |child: &Entity| Some(world.get::<ChildOf>(*child)?.parent());
    std::iter::successors(Some(entity), parent).take(MAX_DEPTH)
}

/// Nothing in the game turns or scales, so translations add up.
pub fn world_position(world: &World, entity: Entity) -> Option<Vec3> {
    lineage(world, entity).map(|member| Some(world.get::<Transform>(member)?.translation)).sum()
}

/// An attribute's value on a master or a replica.
pub fn read(world: &World, entity: Entity, attribute: Attribute) -> Value {
    fn text<T: Component + std::fmt::Debug>(entity: EntityRef) -> Option<Value> {
        entity.get::<T>().map(|value| Value::Text(format!("{value:?}")))
    }
    let reference =
        |target| world.get::<Tag>(target).map_or(Value::Dangling, |tag| Value::Id(tag.id));
    let number = |number: i64| Value::Text(number.to_string());
    let entity = world.entity(entity);
    let value = match attribute {
        Attribute::Existence => Some(Value::Present),
        Attribute::Parent => entity.get::<ChildOf>().map(|child_of| reference(child_of.parent())),
        Attribute::Place => {
            entity.get::<Transform>().map(|place| number(place.translation.x.round() as i64))
        }
        Attribute::Purse => text::<Purse>(entity),
        Attribute::Gear => text::<Gear>(entity),
        Attribute::Secret => text::<Secret>(entity),
        Attribute::Aim => entity.get::<Aim>().map(|aim| reference(aim.0)),
        Attribute::Relic => text::<Relic>(entity),
        Attribute::Curse => text::<Curse>(entity),
        Attribute::Armour => text::<Armour>(entity),
        Attribute::Lock => entity.get::<Lock>().map(|lock| number(lock.times_opened.into())),
        Attribute::Dial => text::<Dial>(entity),
        Attribute::Stride => text::<Stride>(entity),
        Attribute::Health => text::<Health>(entity),
        Attribute::Grant => entity.get::<Grant>().map(|grant| {
            world
                .get_entity(grant.client())
                .map_or(Value::Dangling, |client| Value::Id(player_of(client).into()))
        }),
        Attribute::Day => None,
    };
    value.unwrap_or(Value::Absent)
}
