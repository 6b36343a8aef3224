//! Takes back a participant's share of an action that has been called off.

use ambit_core::Write;
use bevy::prelude::*;

use crate::{
    action::{
        handles::{handle, id_behind},
        server::install::write_master,
    },
    durability::unpublished::{Unpublished, holder_of, plain_value, release_writes},
    motion::{pose::Pose, segment::Motion},
    replication::{
        components::MasterTable, server::commits::publish_for_commit, values::encode_or_last,
    },
    shared::{
        error::AmbitError,
        ids::NetId,
        registry::{Registry, kinds::EXISTS, skipped::Loss},
        systems::call,
    },
};

impl Unpublished {
    pub fn entities(&self) -> Vec<NetId> {
        let mut ids = Vec::from_iter(self.writes.iter().map(|write| NetId(write.key.0)));
        ids.dedup();
        ids
    }

    /// Takes the writes back, and keeps what systems have done since.
    pub fn undo(self, world: &mut World) {
        world.resource_mut::<MasterTable>().advance();
        let earlier = call(world, release_writes, &self);
        for ((write, left), earlier) in self.writes.iter().zip(&self.left).zip(earlier) {
            let key = write.key;
            if key.1 == EXISTS || write.value == earlier {
                continue;
            }
            let value = match plain_value(world, key) == *left {
                true => Some(earlier),
                false => undo_beneath(world, write, earlier)
                    .unwrap_or_else(|error| {
                        error.report(world);
                        None
                    })
                    .map(Some),
            };
            match value {
                Some(value) => write_master(world, &Write { key, value }, None, None, Loss::Undo),
                None => _ = publish_for_commit(world, &[key], false),
            }
        }
    }
}

/// The value without an action's write, when a system has changed it since. `None` leaves it as it is.
fn undo_beneath(
    world: &World,
    write: &Write,
    earlier: Option<Vec<u8>>,
) -> Result<Option<Vec<u8>>, AmbitError> {
    let registry = world.resource::<Registry>().clone();
    // A system that has moved an entity has said where it is.
    if [registry.kind_of::<Motion>(), registry.kind_of::<Pose>()].contains(&Some(write.key.1)) {
        return Ok(None);
    }
    let component = registry.component(write.key.1);
    let entity = holder_of(world, write.key);
    let now = entity.and_then(|entity| encode_or_last(world, entity, write.key.1));
    let merge = || {
        let read = |bytes: &Option<Vec<u8>>| component.read(bytes.as_ref()?, handle).ok();
        let merged = component.undo?(&*read(&earlier)?, &*read(&write.value)?, &*read(&now)?)?;
        component.bytes(&*merged, &id_behind).ok()
    };
    let (name, id) = (component.name, NetId(write.key.0));
    let merged = merge().ok_or(AmbitError::NotUndone { id, name })?;
    warn!(
        "another server's action was called off after a system had changed the `{name}` of {id} \
         too, so the action's own change has been subtracted from it"
    );
    Ok(Some(merged))
}
