//! The server's side of a grant.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{Kind, wire::messages::GrantedWrite};
use bevy::{ecs::change_detection::Tick, prelude::*};

use super::{ClientWrite, Grant, Granted};
use crate::{
    AmbitError, LocalClient, Motion, NetIds, WorldClock,
    components::Filed,
    motion, references,
    registry::{Boxed, GRANT, Loss, Registry, unboxed},
    server::{Author, MasterTable, Withheld, publish, publish_current},
};

/// How far ahead of the server's clock a client's segment may start.
const MAX_LEAD: Duration = Duration::from_millis(500);

/// The granted kinds, each with its epoch. A new epoch tells the client to take the server's value,
/// and marks the writes that it made before hearing of that.
#[derive(Component)]
pub(crate) struct Epochs {
    pub client: Entity,
    pub kinds: Vec<(Kind, u64)>,
    /// The change tick of each kind when it was last published.
    published: BTreeMap<Kind, Option<Tick>>,
}

/// Notes that a granted component is being published as it is now. Returns whether it already was.
/// Its bytes cannot tell: they change when an entity that it names is despawned, or a map in it is
/// encoded in another order, and that would be taken for a system's write.
pub(crate) fn note_published(world: &mut World, entity: Entity, kind: Kind) -> bool {
    if !world
        .get::<Epochs>(entity)
        .is_some_and(|epochs| epochs.kinds.iter().any(|granted| granted.0 == kind))
    {
        return false;
    }
    let tick = (world.resource::<Registry>().component(kind).changed)(world, entity);
    // Whatever writes next, even in this same batch of commands, must get another tick.
    world.increment_change_tick();
    let epochs = world.get_mut::<Epochs>(entity);
    epochs.is_some_and(|mut epochs| {
        epochs.bypass_change_detection().published.insert(kind, tick) == Some(tick)
    })
}

#[derive(Resource, Default)]
pub(super) struct LastEpoch(u64);

impl LastEpoch {
    fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

pub(crate) fn count_epochs_from(world: &mut World, first: u64) {
    world.resource_mut::<LastEpoch>().0 = first;
}

/// Goes on with another server's grant. Its epochs stay, so the client's writes still count.
pub(crate) fn resume(
    world: &mut World,
    entity: Entity,
    client: Entity,
    mut kinds: Vec<(Kind, u64)>,
) {
    let registry = world.resource::<Registry>().clone();
    kinds.retain(|(kind, _)| registry.is_writable(*kind));
    // Before it is granted, so that the values which came with it do not pass for a system's writes.
    kinds.iter().for_each(|(kind, _)| _ = publish_current(world, entity, *kind));
    let types = kinds.iter().map(|(kind, _)| registry.component(*kind));
    let grant = Grant { client, components: types.map(|it| (it.type_id, it.name)).collect() };
    let Ok(mut it) = world.get_entity_mut(entity) else { return };
    it.insert(Epochs { client, kinds: kinds.clone(), published: default() }).insert(grant);
    kinds.iter().for_each(|(kind, _)| _ = note_published(world, entity, *kind));
}

pub(super) fn begin(
    insert: On<Insert, Grant>,
    grants: Query<(&Grant, Option<&Epochs>)>,
    local: Query<(), With<LocalClient>>,
    registry: Res<Registry>,
    mut last: ResMut<LastEpoch>,
    mut commands: Commands,
) {
    let entity = insert.entity;
    let Ok((grant, old)) = grants.get(entity) else { return };
    let published = old.map(|old| old.published.clone()).unwrap_or_default();
    let old = old.filter(|old| old.client == grant.client).map_or(&[][..], |old| &old.kinds);
    let mut kinds = Vec::new();
    for &(type_id, name) in &grant.components {
        match registry.kind_by_id(type_id) {
            // Granting the same again must not undo the writes that are on their way.
            Some(kind) => kinds.push(
                old.iter()
                    .copied()
                    .find(|old| old.0 == kind)
                    .unwrap_or_else(|| (kind, last.next())),
            ),
            None => AmbitError::NotGrantable { entity, name }.report_later(&mut commands),
        }
    }
    let moves = |kinds: &[(Kind, u64)]| {
        kinds.iter().any(|(kind, _)| Some(*kind) == registry.kind_of::<Motion>())
    };
    let mut entity = commands.entity(entity);
    if local.contains(grant.client) {
        entity.try_insert(Granted).queue_silenced(motion::hand_to_systems);
    } else if moves(&kinds) {
        entity.try_remove::<Granted>().queue_silenced(motion::coast);
    } else {
        entity.try_remove::<Granted>().queue_silenced(release);
    }
    entity.try_insert(Epochs { client: grant.client, kinds, published });
}

pub(super) fn end(remove: On<Remove, Grant>, mut commands: Commands) {
    commands.entity(remove.entity).queue_silenced(release).try_remove::<(Epochs, Granted)>();
}

/// Stops a master from coasting for ever along the last segment that a client sent.
pub(crate) fn release(entity: EntityWorldMut) {
    let motion = entity.resource::<Registry>().kind_of::<Motion>();
    if entity
        .get::<Epochs>()
        .is_some_and(|epochs| epochs.kinds.iter().any(|granted| Some(granted.0) == motion))
    {
        motion::hand_to_systems(entity);
    }
}

/// If this component is granted, tells its client to take the server's value.
pub(crate) fn overrule(world: &mut World, entity: Entity, kind: Kind) {
    let find = |epochs: &Epochs| epochs.kinds.iter().position(|granted| granted.0 == kind);
    let Some(at) = world.get::<Epochs>(entity).and_then(find) else { return };
    let epoch = world.resource_mut::<LastEpoch>().next();
    if let Some(mut epochs) = world.get_mut::<Epochs>(entity) {
        epochs.kinds[at].1 = epoch;
    }
    // With the same stamp as the value, so that they arrive together.
    publish_current(world, entity, GRANT);
}

/// Drops the writes that are on their way, for a master whose replica the client is about to get anew.
pub(crate) fn overrule_all(mut entity: EntityWorldMut) {
    let Some(kinds) = entity.get::<Epochs>().map(|epochs| epochs.kinds.clone()) else { return };
    let id = entity.id();
    entity.world_scope(|world| kinds.into_iter().for_each(|(kind, _)| overrule(world, id, kind)));
}

pub(crate) fn review<T: Component>(
    world: &mut World,
    client: Entity,
    entity: Entity,
    value: Boxed,
) -> Option<Boxed> {
    let mut write = ClientWrite { client, entity, value: unboxed::<T>(value), refused: false };
    world.trigger_ref(&mut write);
    (!write.refused).then(|| Box::new(write.value) as Boxed)
}

/// Fails only for a `Motion` that cannot be read, which no honest client causes.
pub(crate) fn handle_write(
    world: &mut World,
    client: Entity,
    write: &GrantedWrite,
) -> Result<(), AmbitError> {
    let (id, kind) = write.key;
    let Some(&entity) = world.resource::<NetIds>().all().get(&id) else { return Ok(()) };
    let is_current =
        |epochs: &Epochs| epochs.client == client && epochs.kinds.contains(&(kind, write.epoch));
    // The client has yet to hear of an action that has written it.
    let is_overruled = Withheld::of(world, entity, kind).is_some();
    if is_overruled || !world.get::<Epochs>(entity).is_some_and(is_current) {
        return Ok(());
    }
    // A system may have written since the last round, and then it wins.
    world.resource_mut::<MasterTable>().advance();
    if publish_current(world, entity, kind) {
        return Ok(());
    }

    let registry = world.resource::<Registry>().clone();
    let (component, ids) = (registry.component(kind), world.resource::<NetIds>());
    let value = match component.read(&write.value, |id| ids.find(id).unwrap_or(Entity::PLACEHOLDER))
    {
        Ok(value) => value,
        Err(error) if registry.kind_of::<Motion>() == Some(kind) => return Err(error),
        Err(_) => {
            refuse(world, entity, kind, AmbitError::unreadable(component.name));
            return Ok(());
        }
    };
    let as_sent = component.plain(&*value);
    let latest = world.resource::<WorldClock>().now() + MAX_LEAD;
    let plausible =
        value.downcast_ref::<Motion>().is_none_or(|motion| motion.0.is_plausible(latest));
    let mut accepted =
        plausible.then(|| (component.review)(world, client, entity, value)).flatten();
    let Some(value) = accepted.take_if(|value| {
        world.get::<Filed>(entity).is_some() && component.fits(world, entity, value)
    }) else {
        overrule(world, entity, kind);
        return Ok(());
    };

    let encoded = match component.value(&*value, &|entity| references::id_of(world, entity)) {
        Ok(encoded) => encoded,
        Err(error) => {
            refuse(world, entity, kind, error);
            return Ok(());
        }
    };
    let corrected = component.plain(&*value) != as_sent;
    publish(world, entity, kind, Some(encoded), Author::Grantee);
    if corrected {
        overrule(world, entity, kind);
    }
    component.overwrite(world, entity, Some(value), Loss::Grant);
    note_published(world, entity, kind);
    Ok(())
}

/// Turns down a write whose value does not survive the wire.
fn refuse(world: &mut World, entity: Entity, kind: Kind, error: AmbitError) {
    overrule(world, entity, kind);
    error.on(entity).report(world);
}
