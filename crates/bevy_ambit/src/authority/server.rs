//! The server's side of a grant.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Kind, codec,
    wire::{MAX_REQUEST_BYTES, messages::GrantedWrite},
};
use bevy::{ecs::change_detection::Tick, prelude::*};

use super::{
    client::apply_grant,
    grant::{ClientWrite, Grant, Grants},
};
use crate::{
    connection::{
        channels::Channel,
        events::LocalClient,
        server::{
            handlers::{ClientMessageAppExt, Quota, Request, Violation},
            hooks::WentAway,
        },
    },
    motion::{
        segment::Motion,
        tracking::{coast, hand_to_systems},
    },
    replication::{
        components::{Granted, MasterRow, MasterTable, WrittenBy},
        server::{
            changes::watch_component,
            checks::require_client,
            disabled::DisablingChanged,
            finders::has_been_used,
            publish::{Author, BeforePublish, Published, publish_current, publish_value},
            withheld::Withheld,
        },
    },
    shared::{
        clock::WorldClock,
        disabling::DisablingAppExt,
        error::AmbitError,
        hooks::{HookAppExt, run_hooks},
        ids::{self, NetIds, id_of},
        registry::{
            Registry, Types,
            component::{Boxed, ComponentType, NO_ENTITY, unboxed},
            kinds::GRANT,
            registered,
            skipped::Loss,
        },
        systems::{call, call_later},
    },
};

pub(super) fn plugin(app: &mut App) {
    Types::of(app).set_built_in(GRANT, grant_type());
    watch_component::<Epochs>(app, GRANT);
    app.init_resource::<LastEpoch>()
        .init_resource::<Reviewers>()
        .add_observer_for_all(begin)
        .add_observer(end)
        .add_observer_for_all(overrule_when_enabled)
        .add_hook_while(
            has_been_used::<Epochs>,
            |world, event: &BeforePublish| is_granted(world, event.entity, event.kind),
            note_published,
        )
        .add_hook_while(
            has_been_used::<Epochs>,
            |world, event: &Published| {
                event.author == Author::Server && is_granted(world, event.entity, event.kind)
            },
            overrule_when_published,
        )
        .add_hook(release_when_away)
        .handle_from_client(write_quota, handle_write);
    require_client::<Grant>(app);
}

/// How far ahead of the server's clock a client's segment may start.
const MAX_LEAD: Duration = Duration::from_millis(500);

/// The granted kinds, each with its epoch. A new epoch tells the client to take the server's value,
/// and marks the writes that it made before hearing of that.
#[derive(Component)]
pub(crate) struct Epochs {
    pub client: Entity,
    pub kinds: Vec<(Kind, u64)>,
    /// The change tick of each kind when it was last published.
    pub published: BTreeMap<Kind, Option<Tick>>,
}

fn grant_type() -> ComponentType {
    ComponentType {
        only_for: Some(|world, entity| Some(world.get::<Epochs>(entity)?.client)),
        map: None,
        // Its epochs speak of the values that come with them.
        is_applied_last: true,
        insert: |world, entity, epochs| apply_grant(world, entity, unboxed::<Epochs>(epochs).kinds),
        remove: |world, entity| apply_grant(world, entity, Vec::new()),
        ..ComponentType::new(
            |epochs: &Epochs| codec::encode(&epochs.kinds),
            |bytes| {
                Ok(Epochs { client: NO_ENTITY, kinds: codec::decode(bytes)?, published: default() })
            },
        )
    }
}

fn is_granted(world: &World, entity: Entity, kind: Kind) -> bool {
    world
        .get::<Epochs>(entity)
        .is_some_and(|epochs| epochs.kinds.iter().any(|granted| granted.0 == kind))
}

/// Notes that a granted component is being published as it is now, and says whether it already was.
/// Its bytes cannot tell: they change when an entity that it names is despawned, or a map in it is
/// encoded in another order, and that would be taken for a system's write.
///
/// Running a system advances the change tick, so whatever writes next gets another.
fn note_published(
    InMut(event): InMut<BeforePublish>,
    mut params: ParamSet<(&World, Query<&mut Epochs>)>,
) {
    let world = params.p0();
    let tick = (world.resource::<Registry>().component(event.kind).changed)(world, event.entity);
    if let Ok(mut epochs) = params.p1().get_mut(event.entity) {
        event.is_current =
            epochs.bypass_change_detection().published.insert(event.kind, tick) == Some(tick);
    }
}

#[derive(Resource, Default)]
pub(crate) struct LastEpoch(pub u64);

impl LastEpoch {
    fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

pub(super) fn begin(
    insert: On<Insert, Grant>,
    grants: Query<(&Grant, Option<&Epochs>, Option<&ids::NetId>)>,
    local: Query<(), With<LocalClient>>,
    registry: Res<Registry>,
    mut last: ResMut<LastEpoch>,
    mut commands: Commands,
) {
    let entity = insert.entity;
    let Ok((grant, old, id)) = grants.get(entity) else { return };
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
        entity.try_insert(Granted).queue_silenced(hand_to_systems);
    } else if moves(&kinds) {
        entity.try_remove::<Granted>().queue_silenced(coast);
    } else {
        entity.try_remove::<Granted>().queue_silenced(release);
    }
    let id = id.map(bevy::log::tracing::field::display);
    debug!(id, entity = %insert.entity, client = %grant.client, "granted");
    let writer =
        WrittenBy { client: grant.client, kinds: kinds.iter().map(|(kind, _)| *kind).collect() };
    entity.try_insert((Epochs { client: grant.client, kinds, published }, writer));
}

pub(super) fn end(remove: On<Remove, Grant>, mut commands: Commands) {
    commands
        .entity(remove.entity)
        .queue_silenced(release)
        .try_remove::<(Epochs, WrittenBy, Granted)>();
}

/// Stops a master from coasting for ever along the last segment that a client sent.
pub(crate) fn release(entity: EntityWorldMut) {
    let motion = entity.resource::<Registry>().kind_of::<Motion>();
    if entity
        .get::<Epochs>()
        .is_some_and(|epochs| epochs.kinds.iter().any(|granted| Some(granted.0) == motion))
    {
        hand_to_systems(entity);
    }
}

fn release_when_away(
    InMut(WentAway(client)): InMut<WentAway>,
    grants: Query<&Grants>,
    mut commands: Commands,
) {
    for entity in grants.get(*client).into_iter().flat_map(|grants| grants.iter()) {
        commands.entity(entity).queue_silenced(release);
    }
}

/// If this component is granted, tells its client to take the server's value.
pub(crate) fn overrule(
    In((entity, kind)): In<(Entity, Kind)>,
    mut grants: Query<&mut Epochs>,
    mut last: ResMut<LastEpoch>,
    mut commands: Commands,
) {
    let Ok(mut epochs) = grants.get_mut(entity) else { return };
    let Some(index) = epochs.kinds.iter().position(|granted| granted.0 == kind) else { return };
    epochs.kinds[index].1 = last.next();
    // With the same version as the value, so that they arrive together.
    commands.queue(move |world: &mut World| {
        publish_current(world, entity, GRANT);
    });
}

fn overrule_when_published(InMut(event): InMut<Published>, mut commands: Commands) {
    commands.queue(call_later(overrule, (event.entity, event.kind)));
}

/// Drops the writes that are on their way, for a master whose replica the client is about to get anew.
fn overrule_when_enabled(
    changed: On<DisablingChanged>,
    grants: Query<&Epochs>,
    mut commands: Commands,
) {
    if let Ok(epochs) = grants.get(changed.entity)
        && changed.is_removal
    {
        for &(kind, _) in &epochs.kinds {
            commands.queue(call_later(overrule, (changed.entity, kind)));
        }
    }
}

/// Lets the game's observers check a client's write. It gives `None` if they refuse it.
type Review = fn(&mut World, Entity, Entity, Boxed) -> Option<Boxed>;

#[derive(Resource, Default)]
struct Reviewers(BTreeMap<Kind, Review>);

pub(crate) fn register_reviewer<T: Component>(app: &mut App, kind: Kind) {
    registered::<Reviewers>(app).0.insert(kind, review::<T>);
}

fn review<T: Component>(
    world: &mut World,
    client: Entity,
    entity: Entity,
    value: Boxed,
) -> Option<Boxed> {
    let mut write = ClientWrite { client, entity, value: unboxed::<T>(value), refused: false };
    world.trigger_ref(&mut write);
    (!write.refused).then(|| Box::new(write.value) as Boxed)
}

/// How many of these there are is the server's choice, so they count only towards the bytes.
fn write_quota(write: &GrantedWrite, channel: Channel) -> Quota {
    if channel == Channel::Reliable && write.value.len() <= MAX_REQUEST_BYTES {
        Quota::Solicited
    } else {
        Quota::Forbidden
    }
}

/// Fails only for a `Motion` that cannot be read, which no honest client causes.
fn handle_write(
    In(request): In<Request<GrantedWrite>>,
    world: &mut World,
) -> Result<(), Violation> {
    let Request { client, message: write, .. } = request;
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
        Err(error) if registry.kind_of::<Motion>() == Some(kind) => {
            return Err(Violation(error.to_string()));
        }
        Err(_) => {
            call(world, overrule, (entity, kind));
            AmbitError::unreadable(component.name).on(entity).report(world);
            return Ok(());
        }
    };
    let as_sent = component.plain(&*value);
    let latest = world.resource::<WorldClock>().now() + MAX_LEAD;
    let plausible =
        value.downcast_ref::<Motion>().is_none_or(|motion| motion.0.is_plausible(latest));
    let review =
        world.resource::<Reviewers>().0.get(&kind).copied().unwrap_or(|_, _, _, value| Some(value));
    let mut accepted = plausible.then(|| review(world, client, entity, value)).flatten();
    let Some(value) = accepted.take_if(|value| {
        world.get::<MasterRow>(entity).is_some() && component.fits(world, entity, value)
    }) else {
        call(world, overrule, (entity, kind));
        return Ok(());
    };

    let encoded = match component.value(&*value, &|entity| id_of(world, entity)) {
        Ok(encoded) => encoded,
        Err(error) => {
            call(world, overrule, (entity, kind));
            error.on(entity).report(world);
            return Ok(());
        }
    };
    let corrected = component.plain(&*value) != as_sent;
    publish_value(world, entity, kind, Some(encoded), Author::Grantee);
    if corrected {
        call(world, overrule, (entity, kind));
    }
    component.overwrite(world, entity, Some(value), Loss::Grant);
    run_hooks(world, BeforePublish { entity, kind, is_current: false });
    Ok(())
}
