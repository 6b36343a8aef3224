//! How an action's rules see entities: as handles that are the same on every machine.

use ambit_core::NetId;
use bevy::prelude::*;

use crate::shared::references::{entity_as_id, id_as_entity};

/// Sets handles apart from the entities of any real world, so that an unmapped one is noticed.
const HANDLE_MARK: u64 = 1 << 61;

/// How rules see the entity with this id.
pub(crate) fn handle(id: NetId) -> Entity {
    if id == NetId::NONE { Entity::PLACEHOLDER } else { id_as_entity(NetId(id.0 ^ HANDLE_MARK)) }
}

pub(crate) fn id_behind(handle: Entity) -> NetId {
    if handle == Entity::PLACEHOLDER {
        NetId::NONE
    } else {
        NetId(entity_as_id(handle).0 ^ HANDLE_MARK)
    }
}
