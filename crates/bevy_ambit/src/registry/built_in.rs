//! The components that Ambit replicates for itself.

use std::sync::Arc;

use ambit_core::{
    Kind,
    codec::{self, CodecError},
    motion::Segment,
    snapshot::Measure,
    wire::Malformed,
};
use bevy::prelude::*;

use super::{
    component::{ComponentType, NO_ENTITY, insert, remove, typed, unboxed},
    parent::parent,
};
use crate::{
    ConsistencyZones, Controlled, ControlledBy, Motion, Pivot, Pose, Position,
    client::ClientSession, grant::Epochs, motion::TimeScale,
};

/// That the viewer controls the entity.
pub(crate) const CONTROL: Kind = Kind(0);
/// A pivot's zones, for its own client.
pub(crate) const PIVOT: Kind = Kind(1);
/// `ChildOf`, if the parent is replicated or is a stand-in.
pub(crate) const PARENT: Kind = Kind(2);
/// What has been granted, for the client that holds the grant.
pub(crate) const GRANT: Kind = Kind(3);
/// Marks a master that holds a resource, and has no entity. Its value is that resource's kind.
pub(crate) const RESOURCE: Kind = Kind(4);
/// The server's pause and speed, as a resource.
pub(crate) const TIME_SCALE: Kind = Kind(5);

/// The entity itself, in an action's footprint and writes.
pub(crate) const EXISTS: Kind = Kind::EXISTS;

/// In the order of the kinds above.
pub(super) fn always() -> Vec<ComponentType> {
    vec![control(), pivot(), parent(), grant(), resource_marker(), time_scale(), existence()]
}

fn local_client(world: &World) -> Option<Entity> {
    world.get_resource::<ClientSession>()?.local_client
}

fn malformed(cause: Malformed) -> CodecError {
    CodecError(cause.to_string())
}

fn control() -> ComponentType {
    ComponentType {
        only_for: Some(|world, entity| Some(world.get::<ControlledBy>(entity)?.0)),
        map: None,
        insert: |world, entity, _| {
            if let Some(client) = local_client(world) {
                insert(world, entity, (ControlledBy(client), Controlled));
            }
        },
        ..ComponentType::new(|_| Ok(Vec::new()), |_| Ok(ControlledBy(NO_ENTITY)))
    }
}

fn pivot() -> ComponentType {
    ComponentType {
        get: |world, entity| {
            Some(world.get::<Pivot>(entity).and(world.get::<ConsistencyZones>(entity))?)
        },
        only_for: Some(|world, entity| world.get::<Pivot>(entity).map(Pivot::client)),
        map: None,
        insert: |world, entity, zones| {
            if let Some(client) = local_client(world) {
                insert(world, entity, (Pivot::of(client), unboxed::<ConsistencyZones>(zones)));
            }
        },
        remove: remove::<(Pivot, ConsistencyZones)>,
        ..ComponentType::new(
            |zones: &ConsistencyZones| codec::encode(&*zones.0),
            |bytes| codec::decode(bytes).map(|zones| ConsistencyZones(Arc::new(zones))),
        )
    }
}

/// The client reads this one itself, since it decides what becomes of the values that come with it.
fn grant() -> ComponentType {
    ComponentType {
        only_for: Some(|world, entity| Some(world.get::<Epochs>(entity)?.client)),
        map: None,
        ..ComponentType::new(
            |epochs: &Epochs| codec::encode(&epochs.kinds),
            |_| Err(CodecError("a grant is no ordinary value".into())),
        )
    }
}

#[derive(Component)]
struct HoldsResource;

fn resource_marker() -> ComponentType {
    ComponentType {
        get: |_, _| None,
        map: None,
        insert: |_, _, _| {},
        ..ComponentType::new(|_| Ok(Vec::new()), |_| Ok(HoldsResource))
    }
}

fn time_scale() -> ComponentType {
    ComponentType {
        is_resource: true,
        get: |world, _| Some(world.get_resource::<TimeScale>()?),
        map: None,
        insert: |world, _, scale| world.insert_resource(unboxed::<TimeScale>(scale)),
        remove: |world, _| world.insert_resource(TimeScale::default()),
        ..ComponentType::new(|scale: &TimeScale| codec::encode(scale), codec::decode)
    }
}

/// Each side acts on this one itself, and no snapshot has it.
fn existence() -> ComponentType {
    ComponentType { name: "Entity", ..resource_marker() }
}

pub(super) fn motion<P: Position>() -> ComponentType {
    ComponentType {
        map: None,
        measure: Arc::new(|value| Measure::Motion(typed::<Motion>(value).0)),
        remove: remove::<(Motion, P)>,
        ..ComponentType::new(
            |motion: &Motion| Ok(motion.0.encode()),
            |bytes| Segment::decode(bytes).map(Motion).map_err(malformed),
        )
    }
}

pub(super) fn pose() -> ComponentType {
    ComponentType {
        map: None,
        ..ComponentType::new(
            |pose: &Pose| Ok(pose.0.encode()),
            |bytes| ambit_core::pose::Pose::decode(bytes).map(Pose).map_err(malformed),
        )
    }
}
