//! Ambit's own components, in forms that do not change when they do.

use std::{any::TypeId, time::Duration};

use bevy::{
    ecs::{entity::EntityHashMap, entity_disabling::Disabled, query::QueryFilter},
    prelude::*,
};
use bevy_ambit::{
    durability::{DisabledByParking, PendingDespawn, ancestors},
    prelude::*,
    sharding::LastPlace,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    changes,
    entities::{insert, remove},
    format::{self, Payload, names},
    hierarchy::{last_place, stored_parent},
    parking::grants,
    players::{self, DormantGrant, DormantPivot, Owner, Parked, Players},
    registry::{LoadContext, Restore, StoredType, StoredTypes, changed_by},
};

/// Stores `S` for each entity on which `capture` finds one. That is looked at again when the entity
/// passes the filter `F`, or loses any of the components `R`. Returns the type's index.
#[track_caller]
pub(crate) fn add<
    S: Serialize + DeserializeOwned + 'static,
    F: QueryFilter + 'static,
    R: Bundle,
>(
    app: &mut App,
    name: &str,
    capture: fn(&World, Entity, &mut Payload) -> Option<S>,
    restore: fn(&mut World, Entity, S, &[u64], &LoadContext),
) -> usize {
    let capture = move |world: &World, entity| {
        let mut payload = Payload { version: 1, ..default() };
        let Some(value) = capture(world, entity, &mut payload) else { return Ok(None) };
        Ok(Some(Payload { body: format::encode(&value)?, ..payload }))
    };
    let decode = move |payload: &Payload| {
        let value = format::decode(&payload.body)?;
        let references = payload.references.clone();
        Ok(Box::new(move |world: &mut World, entity, context: &LoadContext| {
            restore(world, entity, value, &references, context)
        }) as Restore)
    };
    let stored = StoredType {
        name: name.into(),
        version: 1,
        is_resource: false,
        level: Box::new(|_| Level::Low),
        changed: changed_by::<F>(app),
        capture: Box::new(capture),
        decode: Box::new(decode),
        undo: Box::new(|_| None),
        remove: remove::<R>,
        has_references: default(),
        shapes: default(),
        sources: vec![TypeId::of::<R>()],
    };
    let index = StoredTypes::add(app, stored);
    changes::track_removals::<R>(app, index);
    index
}

/// Stores a component that is one number.
macro_rules! add_number {
    ($app:ident, $name:expr, $component:ident) => {
        add::<_, Changed<$component>, $component>(
            $app,
            $name,
            |world, entity, _| Some(world.get::<$component>(entity)?.0),
            |world, entity, number, _, _| insert(world, entity, $component(number)),
        )
    };
}

/// Registers Ambit's own types. They are restored in this order, after the position.
pub(crate) fn register_types(app: &mut App) {
    add_number!(app, names::LAYER, Layer);
    add_number!(app, names::CLASS, Class);
    add_number!(app, names::AURA, Aura);
    add_number!(app, names::TOP_SPEED, TopSpeed);
    register_hierarchy(app);
    register_disabling(app);
    register_ownership(app);
}

fn register_hierarchy(app: &mut App) {
    add::<(), Changed<ChildOf>, ChildOf>(
        app,
        names::PARENT,
        |world, entity, payload| {
            payload.refer_to(world, stored_parent(world, entity)?);
            Some(())
        },
        |world, entity, (), references, context| {
            let parent = references.first().and_then(|id| context.referent(*id));
            // A cycle would have no place in the world.
            let is_above = |parent: &Entity| !ancestors(world, *parent).contains(&entity);
            if let Some(parent) = parent.filter(is_above) {
                insert(world, entity, ChildOf(parent));
            }
        },
    );
    add::<([f32; 3], [f32; 4], [f32; 3]), Changed<LastPlace>, LastPlace>(
        app,
        names::LAST_PLACE,
        |world, entity, _| {
            let Transform { translation, rotation, scale } = last_place(world, entity)?;
            Some((translation.into(), rotation.into(), scale.into()))
        },
        |world, entity, (translation, rotation, scale), _, _| {
            let place = Transform {
                translation: translation.into(),
                rotation: Quat::from_array(rotation),
                scale: scale.into(),
            };
            insert(world, entity, LastPlace(place));
        },
    );
    // Only their order, once the parents above have been restored.
    add::<(), Changed<Children>, Children>(
        app,
        names::CHILDREN,
        |world, entity, payload| {
            let children = world.get::<Children>(entity)?.iter();
            for child in children.filter(|child| world.get::<NetId>(*child).is_some()) {
                payload.refer_to(world, child);
            }
            (payload.references.len() > 1).then_some(())
        },
        |world, entity, (), references, context| {
            let order: EntityHashMap<usize> =
                references.iter().filter_map(|id| context.entity(*id)).zip(0..).collect();
            if let Some(mut children) = world.get_mut::<Children>(entity) {
                children.sort_by_key(|child| order.get(child).copied().unwrap_or(usize::MAX));
            }
        },
    );
}

fn register_disabling(app: &mut App) {
    add::<(), Changed<Disabled>, Disabled>(
        app,
        names::DISABLED,
        |world, entity, _| {
            let entity = world.get_entity(entity).ok()?;
            let is_disabled_by_ambit =
                entity.contains::<DisabledByParking>() || entity.contains::<PendingDespawn>();
            (entity.contains::<Disabled>() && !is_disabled_by_ambit).then_some(())
        },
        |world, entity, (), _, _| insert(world, entity, Disabled),
    );
    // A recovery finishes the despawn.
    add::<(), Changed<PendingDespawn>, PendingDespawn>(
        app,
        names::DESPAWNED,
        |world, entity, _| {
            world.get::<PendingDespawn>(entity).filter(|despawn| despawn.is_top).map(drop)
        },
        |_, _, (), _, _| {},
    );
}

/// Registers the components that name a player, and the zones of a pivot.
fn register_ownership(app: &mut App) {
    add::<Vec<Owner>, Changed<VisibleTo>, VisibleTo>(
        app,
        names::VISIBLE_TO,
        |world, entity, _| {
            let players = world.resource::<Players>();
            let clients = world.get::<VisibleTo>(entity)?.0.iter();
            Some(clients.filter_map(|client| players.owner(*client)).collect())
        },
        |world, entity, owners, _, _| {
            let clients =
                owners.into_iter().map(|owner| players::last_client(world, owner)).collect();
            insert(world, entity, VisibleTo(clients));
        },
    );
    // `None` is a client with no `PlayerId`, who cannot be told from any other after a restart.
    add::<Option<Owner>, Or<(Changed<ControlledBy>, Changed<Parked>)>, (ControlledBy, Parked)>(
        app,
        names::OWNER,
        |world, entity, _| match world.get::<ControlledBy>(entity) {
            Some(controller) => Some(world.resource::<Players>().owner(controller.0)),
            None => world.get::<Parked>(entity).map(|parked| Some(parked.0)),
        },
        |world, entity, owner, _, _| {
            if let Some(owner) = owner {
                insert(world, entity, Parked(owner));
            }
        },
    );
    add::<Owner, Or<(Changed<Pivot>, Changed<DormantPivot>)>, (Pivot, DormantPivot)>(
        app,
        names::PIVOT,
        |world, entity, _| match world.get::<Pivot>(entity) {
            Some(pivot) => world.resource::<Players>().owner(pivot.client()),
            None => world.get::<DormantPivot>(entity).map(|pivot| pivot.0),
        },
        |world, entity, owner, _, _| insert(world, entity, DormantPivot(owner)),
    );
    add::<StoredZones, Changed<ConsistencyZones>, ConsistencyZones>(
        app,
        names::ZONES,
        |world, entity, _| world.get(entity).map(StoredZones::of),
        |world, entity, zones, _, _| {
            if let Some(zones) = zones.restored() {
                insert(world, entity, zones);
            }
        },
    );
    add::<DormantGrant, Or<(Changed<Grant>, Changed<DormantGrant>)>, (Grant, DormantGrant)>(
        app,
        names::GRANT,
        |world, entity, _| grants::to_dormant(world, entity).or_else(|| world.get(entity).cloned()),
        |world, entity, grant, _, _| insert(world, entity, grant),
    );
}

/// The radius; the bounds on time, sequence and value; the fuzziness and the latency.
type StoredZone = (f32, Option<Duration>, Option<u32>, Option<f32>, f32, Duration);

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredZones {
    zones: Vec<StoredZone>,
    /// A hidden class has no zones.
    views: Vec<(u16, Vec<StoredZone>)>,
    shape: u8,
    axes: u8,
}

/// A shape or a set of axes is stored as its index here.
const SHAPES: [ZoneShape; 2] = [ZoneShape::Round, ZoneShape::Square];
const AXES: [ZoneAxes; 3] = [ZoneAxes::Xyz, ZoneAxes::Xy, ZoneAxes::Xz];

impl StoredZones {
    fn of(zones: &ConsistencyZones) -> Self {
        let zone = |&Zone { radius, bounds, service, .. }: &Zone| {
            (radius, bounds.time, bounds.sequence, bounds.value, service.fuzziness, service.latency)
        };
        Self {
            zones: zones.zones().iter().map(zone).collect(),
            views: zones
                .views()
                .map(|(class, view)| (class.0, view.iter().map(zone).collect()))
                .collect(),
            shape: SHAPES.iter().position(|shape| *shape == zones.shape()).unwrap_or(0) as u8,
            axes: AXES.iter().position(|axes| *axes == zones.axes()).unwrap_or(0) as u8,
        }
    }

    fn restored(self) -> Option<ConsistencyZones> {
        let zone = |(radius, time, sequence, value, fuzziness, latency)| {
            let mut zone = Zone::within(radius).fuzziness(fuzziness).latency(latency);
            zone.bounds.time = time;
            zone.bounds.sequence = sequence;
            zone.bounds.value = value;
            zone
        };
        let mut zones = ConsistencyZones::try_new(self.zones.into_iter().map(zone)).ok()?;
        for (class, view) in self.views {
            if view.is_empty() {
                zones = zones.hiding(Class(class));
            } else {
                zones.set_zones(Some(Class(class)), view.into_iter().map(zone)).ok()?;
            }
        }
        Some(
            zones
                .with_shape(*SHAPES.get(usize::from(self.shape))?)
                .with_axes(*AXES.get(usize::from(self.axes))?),
        )
    }
}
