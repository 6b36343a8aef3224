//! An action's writes that are on the masters, where systems see them, before anyone else may.
//!
//! An exact action is in this state until it is stored, and a participant's share of a cross-server action
//! until the coordinator has decided. The caller keeps other actions off the keys meanwhile.

use ambit_core::{Key, Write};
use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use crate::{
    action::server::{
        hooks::Delivery,
        install::{ResultHeader, deliver_result, despawn_masters, spawn_masters, write_master},
        replay::Replay,
        submission::Submitter,
    },
    authority::server::overrule,
    replication::{
        components::{ControlledBy, MasterRow, MasterTable},
        server::{
            commits::publish_for_commit,
            sleep::Asleep,
            withheld::{PendingDespawn, Unannounced, Withheld},
        },
        values::ValueSource,
    },
    shared::{
        hierarchy::descendants,
        ids::NetIds,
        registry::{Registry, kinds::EXISTS, skipped::Loss},
        systems::{call, call_later},
    },
};

pub(crate) struct Unpublished {
    pub writes: Vec<Write>,
    /// For each write, this world's own encoding of what it left, which tells of a later change.
    #[cfg_attr(
        not(feature = "sharding"),
        expect(dead_code, reason = "only a cluster undoes writes")
    )]
    pub left: Vec<Option<Vec<u8>>>,
    /// What has been disabled in place of being despawned.
    hidden: Vec<Entity>,
}

pub(crate) fn holder_of(world: &World, key: Key) -> Option<Entity> {
    world.resource::<NetIds>().find(key.0)
}

pub(crate) fn plain_value(world: &World, key: Key) -> Option<Vec<u8>> {
    world.resource::<Registry>().component(key.1).capture_plain(world, holder_of(world, key)?)
}

impl Unpublished {
    /// What the writes spawn goes in the layer of `actor`.
    pub fn apply(
        world: &mut World,
        writes: Vec<Write>,
        replay: Option<Replay>,
        actor: Option<Entity>,
    ) -> Self {
        for write in &writes {
            let earlier = ValueSource::get(world, write.key);
            world.resource_mut::<Withheld>().insert(write.key, earlier);
        }
        for spawned in call(world, spawn_masters, (&writes, actor)) {
            if let Ok(mut spawned) = world.get_entity_mut(spawned) {
                spawned.insert(Unannounced);
            }
        }
        let mut left = Vec::new();
        for write in &writes {
            if write.key.1 != EXISTS {
                write_master(world, write, replay.as_ref(), None, Loss::OtherServer);
            }
            left.push(plain_value(world, write.key));
        }
        let mut hidden = Vec::new();
        for despawn in writes.iter().filter(|write| write.is_despawn()) {
            if let Some(entity) = holder_of(world, despawn.key) {
                hidden.extend(call(world, hide_until_despawn, entity));
            }
        }
        Self { writes, left, hidden }
    }

    /// Lets everyone hear of the writes, with what systems have done to them since.
    pub fn publish(self, world: &mut World, submitter: Submitter, eager: bool) {
        call(world, release_writes, &self);
        let keys = Vec::from_iter(self.writes.iter().map(|write| write.key));
        let (commit, mut writes) = publish_for_commit(world, &keys, false);
        writes.extend(self.writes.into_iter().filter(|write| write.key.1 == EXISTS));
        writes.sort_by_key(|write| write.key);
        let delivery = Delivery { eager, ..default() };
        call(
            world,
            deliver_result,
            (&writes, ResultHeader::new(commit.version, &Ok(()), &submitter, &delivery)),
        );
        call(world, despawn_masters, &writes);
        if let Submitter::Local(resolver) = submitter {
            resolver.resolve(world, Ok(()), true);
        }
    }
}

/// Stops withholding the writes. Returns the value that each key had before.
pub(crate) fn release_writes(
    InRef(unpublished): InRef<Unpublished>,
    mut withheld: ResMut<Withheld>,
    mut masters: ResMut<MasterTable>,
    mut rows: Query<&mut MasterRow>,
    ids: Res<NetIds>,
    mut commands: Commands,
) -> Vec<Option<Vec<u8>>> {
    for &entity in &unpublished.hidden {
        if let Ok(mut entity) = commands.get_entity(entity) {
            entity.try_remove::<(Disabled, PendingDespawn)>();
        }
    }
    let mut earlier = Vec::new();
    for &Write { key, .. } in &unpublished.writes {
        earlier.push(withheld.remove(key));
        // Other servers were sent none of the changes since.
        masters.note_for_peers(key);
        let Some(entity) = ids.find(key.0) else { continue };
        if key.1 == EXISTS {
            commands.entity(entity).try_remove::<(Unannounced, PendingDespawn, Asleep)>();
            if let Ok(mut row) = rows.get_mut(entity) {
                row.set_changed();
            }
        } else {
            // A client's granted writes were dropped meanwhile.
            commands.queue(call_later(overrule, (entity, key.1)));
        }
    }
    earlier
}

/// Takes a master out of the game's queries, with what would be despawned along with it. Returns
/// the entities that it has disabled.
fn hide_until_despawn(In(top): In<Entity>, world: &World, mut commands: Commands) -> Vec<Entity> {
    // A player below it must go on seeing.
    let mut family = descendants(world, top, |below| world.get::<ControlledBy>(below).is_none());
    family.retain(|entity| world.get::<Disabled>(*entity).is_none());
    commands.entity(top).try_insert(PendingDespawn { is_top: true });
    for &entity in &family {
        commands.entity(entity).try_insert_if_new((PendingDespawn { is_top: false }, Disabled));
    }
    family
}
