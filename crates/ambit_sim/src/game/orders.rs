//! Carries out the orders that stand for a game's own server systems.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_store::{Parked, Persistent};

use super::{
    Rules, calendar, components::*, ledger, messages, monsters, players::client_of, record,
    record_value, spawn, stamp,
};
use crate::{
    ledger::{Attribute, Value},
    plan::{Kind, Order, Switch},
};

const COIN_VALUE: i64 = 10;
/// In radians: enough to change a `Pose`, and too little to move a child noticeably.
const SLIGHT_TURN: f32 = 2e-4;
/// The receipt that a careless system leaves on a replica. No master may ever have it.
const NO_PAYMENT: u32 = u32::MAX;

/// What the server does in the next frame.
#[derive(Resource, Default)]
pub struct Orders(pub Vec<Order>);

pub fn carry_out(world: &mut World) {
    for order in std::mem::take(&mut world.resource_mut::<Orders>().0) {
        if world.resource::<Role>().is_serving() {
            _ = try_order(world, order);
            world.flush();
        }
    }
}

/// An entity that is here and has not been put away with an absent player.
fn in_play(world: &World, id: u16) -> Option<(Tag, Entity)> {
    let entity = find(world, id)?;
    let is_parked = lineage(world, entity.id()).any(|member| world.get::<Parked>(member).is_some());
    (!is_parked).then_some((*entity.get::<Tag>()?, entity.id()))
}

/// The same, if a system with `With<Owned>` would find it.
fn owned(world: &World, id: u16) -> Option<Entity> {
    let (_, entity) = in_play(world, id)?;
    world.get::<Owned>(entity).map(|_| entity)
}

/// Returns `None` if the order makes no sense here and now.
fn try_order(world: &mut World, order: Order) -> Option<()> {
    match order {
        Order::Spawn { id, kind, x, z } => {
            spawn_thing(world, Tag { id, kind, owner: None }, vec2(x.into(), z.into()))?;
        }
        Order::Summon { id, kind, player } => {
            let client = client_of(world, player)?;
            let at = world_position(world, owned(world, player.into())?)?;
            let entity =
                spawn_thing(world, Tag { id, kind, owner: Some(player) }, at.xz().round())?;
            world.entity_mut(entity).insert(ControlledBy(client));
        }
        Order::Despawn { id } => despawn(world, owned(world, id)?),
        Order::Clone { id, copy } => clone(world, in_play(world, id)?.1, copy)?,
        Order::Teleport { id, x, z } => {
            let entity = owned(world, id).filter(|root| world.get::<ChildOf>(*root).is_none())?;
            let height = world.get::<Transform>(entity)?.translation.y;
            teleport(world, entity, vec3(x.into(), height, z.into()));
            record_value(world, entity, Attribute::Place, Value::Text(x.to_string()));
        }
        Order::Attach { id, parent } => attach(world, id, parent, false)?,
        Order::Tangle { id, parent } => attach(world, id, parent, true)?,
        Order::Detach { id } => detach(world, owned(world, id)?)?,
        Order::Write { id, value } => {
            set(world, id, Attribute::Gear, Gear::numbered(value))?;
            set(world, id, Attribute::Secret, Secret(value))?;
            world.get_mut::<Transform>(owned(world, id)?)?.rotate_y(SLIGHT_TURN);
        }
        Order::Aim { id, target } => {
            set(world, id, Attribute::Aim, Aim(in_play(world, target)?.1))?
        }
        Order::Bless { id, value } if world.resource::<Rules>().has(Switch::SkippedVariants) => {
            let relic = [Relic::Cup, Relic::Ring, Relic::Crown][usize::from(value % 3)];
            set(world, id, Attribute::Relic, relic)?;
        }
        Order::Bless { .. } => {}
        Order::Curse { id } => set(world, id, Attribute::Curse, Curse(true))?,
        Order::Strip { id } => {
            let entity = owned(world, id)?;
            world.entity_mut(entity).remove::<Armour>();
            record(world, entity, Attribute::Armour);
        }
        Order::Disable { id, own } => {
            let entity = owned(world, id)?;
            if own {
                world.entity_mut(entity).insert((Shelved, Dormant));
            } else {
                world.entity_mut(entity).insert((Shelved, Disabled));
            }
        }
        Order::Enable { id } => {
            let entity =
                owned(world, id).filter(|entity| world.get::<Shelved>(*entity).is_some())?;
            world.entity_mut(entity).remove::<(Shelved, Dormant, Disabled)>();
        }
        Order::Grant { id, player } => {
            let (entity, client) = (owned(world, id)?, client_of(world, player)?);
            world.entity_mut(entity).insert(Grant::to(client).of::<Dial>());
            record(world, entity, Attribute::Grant);
        }
        Order::Dawn { day } => calendar::set_day(world, day)?,
        Order::Rain {} => world.run_system_cached(rain).ok()?,
        Order::Tell { player } => messages::tell(world, player, false)?,
        Order::Close {} => {
            let rules = world.resource::<Rules>().clone();
            for player in (0..rules.players).filter(|_| rules.has(Switch::LastWords)) {
                _ = messages::tell(world, player, true);
            }
            world.commands().disconnect();
        }
    }
    Some(())
}

fn set(world: &mut World, id: u16, attribute: Attribute, value: impl Component) -> Option<()> {
    let entity = owned(world, id)?;
    world.entity_mut(entity).insert(value);
    record(world, entity, attribute);
    Some(())
}

/// Records every attribute that systems write.
fn record_all(world: &World, entity: Entity) {
    use Attribute::*;
    for attribute in [Parent, Place, Gear, Secret, Aim, Relic, Curse, Armour, Dial] {
        // A reference that is out of this server's view could be to anything.
        match read(world, entity, attribute) {
            Value::Dangling => record_value(world, entity, attribute, Value::Any),
            value => record_value(world, entity, attribute, value),
        }
    }
}

fn spawn_thing(world: &mut World, tag: Tag, at: Vec2) -> Option<Entity> {
    if ledger(world).kinds.contains_key(&tag.id) {
        return None;
    }
    let entity = spawn(world, tag, at);
    match tag.kind {
        Kind::Coin => {
            let stamp = stamp(world, Level::Medium);
            let payment = ledger(world).mint(stamp, format!("coin {}", tag.id), COIN_VALUE);
            world.entity_mut(entity).insert(Purse::holding(payment, COIN_VALUE));
        }
        Kind::Crate | Kind::Prop => {
            let lock = Lock { times_opened: 0, has_treasure: true };
            world.entity_mut(entity).insert((
                Sturdy,
                Armour(3),
                lock,
                Stocked,
                Dial(0),
                Curse(false),
            ));
            record_all(world, entity);
        }
        Kind::Monster => _ = world.entity_mut(entity).insert(Health(10)),
        _ => {}
    }
    record(world, entity, Attribute::Place);
    Some(entity)
}

fn despawn(world: &mut World, entity: Entity) {
    let children = world.get::<Children>(entity).map(|children| children.to_vec());
    for child in children.unwrap_or_default() {
        _ = detach(world, child);
    }
    if world.get::<Health>(entity).is_some() {
        monsters::slay(world, entity);
    }
    record_value(world, entity, Attribute::Existence, Value::Absent);
    world.despawn(entity);
}

fn clone(world: &mut World, original: Entity, id: u16) -> Option<()> {
    let is_plain = |entity: EntityRef| {
        !entity.contains::<Shelved>()
            && !entity.contains::<Disabled>()
            && !entity.contains::<ChildOf>()
    };
    if !is_plain(world.entity(original)) || ledger(world).kinds.contains_key(&id) {
        return None;
    }
    let tag = Tag { id, kind: Kind::Crate, owner: None };
    let place = world.get::<Transform>(original)?.translation.round().with_y(tag.height());
    let copy = world.entity_mut(original).clone_and_spawn();
    world.entity_mut(copy).insert((tag, Persistent, Transform::from_translation(place)));
    ledger(world).kinds.insert(id, tag.kind);
    record(world, copy, Attribute::Existence);
    record_all(world, copy);
    Some(())
}

/// An entity goes only under one of a lower rank, so that not even two servers at once make a cycle.
fn rank(tag: Tag) -> (bool, bool, u16, u16) {
    (tag.kind != Kind::Mount, tag.kind != Kind::Prop, tag.id * 3 % 7, tag.id)
}

fn attach(world: &mut World, id: u16, parent: u16, may_cycle: bool) -> Option<()> {
    let child = owned(world, id).filter(|_| id != parent)?;
    let (tag, (parent_tag, parent)) = (*world.get::<Tag>(child)?, in_play(world, parent)?);
    if world.get::<Disabled>(parent).is_some() {
        return None;
    }
    if rank(parent_tag) > rank(tag) {
        may_cycle.then_some(())?;
        ledger(world).is_tangled = true;
    }
    let offset = world_position(world, child)? - world_position(world, parent)?;
    world.entity_mut(child).insert(ChildOf(parent));
    teleport(world, child, offset);
    record(world, child, Attribute::Parent);
    record_value(world, child, Attribute::Place, Value::Any);
    Some(())
}

fn detach(world: &mut World, child: Entity) -> Option<()> {
    world.get::<ChildOf>(child)?;
    let place = world_position(world, child)?;
    ledger(world).has_detached_replica |= world.get::<Replica>(child).is_some();
    world.entity_mut(child).remove::<ChildOf>();
    teleport(world, child, place);
    record(world, child, Attribute::Parent);
    Some(())
}

fn teleport(world: &mut World, entity: Entity, to: Vec3) {
    world.commands().entity(entity).teleport(to);
    world.flush();
}

/// It lacks `With<Owned>`, as a system written for one server does.
fn rain(
    mut purses: Query<(&Tag, &mut Purse, Has<Replica>)>,
    ledger: Res<crate::ledger::SharedLedger>,
    session: Res<super::Session>,
) {
    let mut ledger = ledger.lock();
    let stamp = ledger.stamp(session.0, Level::Low);
    for (tag, mut purse, is_replica) in &mut purses {
        let what = format!("rain on {}", tag.id);
        purse.add(if is_replica { NO_PAYMENT } else { ledger.mint(stamp, what, 1) }, 1);
    }
}
