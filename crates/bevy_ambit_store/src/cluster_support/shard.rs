//! One server's part of a cluster's stored world.

use bevy::prelude::*;
use bevy_ambit::{
    Level,
    disabling::query_all,
    durability::call,
    durability::{DisabledByParking, Journal},
    prelude::*,
    sharding::ServerId,
};

use super::{
    prepared::PreparedWrites,
    resources::ResourceWatch,
    table::{Commit, holder_row},
};
use crate::{
    bad_values,
    changes::{self, Changes},
    checkpoint,
    entities::{Persistent, stored_id},
    error::{PendingErrors, StoreError},
    format::{ENTITY, Row, RowEdits, SESSIONS},
    hierarchy, parking,
    players::{self, Parked, Players},
    registry::{self, StoredTypes},
    store::WorldOpened,
    undo,
};

/// Exists while this server's part of a cluster's world is open.
#[derive(Resource)]
pub struct ShardStore {
    pub(super) me: ServerId,
    /// What the next checkpoint stores besides the changes to this server's masters.
    pub(super) rows: RowEdits,
    pub(super) prepared: PreparedWrites,
    expired: Vec<PlayerId>,
    resources: ResourceWatch,
}

impl ShardStore {
    /// Starts to track the changes of this server's masters, and opens a [`Journal`].
    pub fn open(world: &mut World, me: ServerId) {
        debug!(server = %me, "opening this server's shard");
        call(world, Journal::open, (None, Vec::new()));
        let levels = registry::levels(world);
        let mut early = query_all::<Entity, With<Persistent>>(world);
        let added = early.iter(world).collect();
        world.insert_resource(Changes { levels, added, skips_resources: true, ..default() });
        world.insert_resource(Players::default());
        world.insert_resource(Self {
            me,
            rows: default(),
            expired: default(),
            prepared: default(),
            resources: default(),
        });
    }

    /// Triggers [`WorldOpened`].
    pub fn announce_opened(world: &mut World, is_new: bool) {
        let entities = world.resource::<Changes>().stored.len();
        world.trigger(WorldOpened { is_new, entities });
        world.flush();
    }

    /// Stops tracking changes. Those since the last checkpoint are dropped.
    pub fn close(world: &mut World) {
        world.remove_resource::<Self>();
        world.remove_resource::<Changes>();
    }

    /// Tells the journal of systems' writes of level medium and above. Call it in every frame.
    pub fn collect_changes(world: &mut World) {
        changes::collect_urgent(world);
    }

    /// Takes a checkpoint, and returns its number with all that it stores.
    pub fn take_checkpoint(world: &mut World) -> (u64, Commit) {
        world.resource_scope(|world, mut shard: Mut<Self>| {
            for record in shard.prepared.take_records(world) {
                shard.put(record);
            }
            for error in shard.resources.find_writes(world) {
                Self::report(world, error);
            }
        });
        let mut batch = checkpoint::take_batch(world);
        let server = call(world, Journal::checkpoint, ());
        let repairs = std::mem::take(&mut world.resource_mut::<Changes>().repairs);
        let Self { me, rows, expired, .. } = world.resource_mut::<Self>().into_inner();
        let added = Vec::from_iter(
            batch.rows.iter().filter(|row| row.name == ENTITY).map(|row| row.entity),
        );
        batch.rows.extend(added.into_iter().map(|id| Row::marker(id, &holder_row(*me))));
        for (player, body) in server.sessions {
            let Row { entity, name, bytes } = Row::session(player, body);
            rows.entry((entity, name)).or_insert(Some(bytes));
        }
        rows.extend(server.expired.iter().map(|player| ((SESSIONS, player.0.to_string()), None)));
        expired.extend(server.expired);
        batch.despawned.sort_unstable();
        for ((entity, name), bytes) in std::mem::take(rows) {
            match bytes {
                _ if batch.despawned.binary_search(&entity).is_ok() => {}
                Some(bytes) => batch.rows.push(Row { entity, name, bytes }),
                None => batch.removed.push((entity, name)),
            }
        }
        undo::add_repairs(&mut batch, repairs);
        checkpoint::log(server.number, &batch);
        (server.number, Commit(batch))
    }

    /// Takes the players whose sessions the last checkpoint drops, since they have been gone too long to resume.
    pub fn take_expired(&mut self) -> Vec<PlayerId> {
        std::mem::take(&mut self.expired)
    }

    /// Has the next checkpoint store a master as it is now, as `to`'s. Call it just before handing it off.
    pub fn hand_off(world: &mut World, entity: Entity, to: ServerId) {
        let Some(id) = stored_id(world, entity) else { return };
        Self::capture(world, entity);
        let mut changes = world.resource_mut::<Changes>();
        changes.stored.remove(&id);
        changes.loaded.remove(&id);
        changes.added.remove(&entity);
        let mut shard = world.resource_mut::<Self>();
        shard.put(Row::marker(id, ENTITY));
        let own_row = holder_row(shard.me);
        shard.rows.insert((id, own_row), None);
        shard.put(Row::marker(id, &holder_row(to)));
    }

    /// An absent player's entities stay on the server that is known to have that player, so this detaches
    /// those among `masters` from their parents. Returns whether there were any.
    pub fn detach_parked(world: &mut World, masters: &[Entity]) -> bool {
        let parked = Vec::from_iter(
            masters.iter().copied().filter(|master| world.get::<Parked>(*master).is_some()),
        );
        for &entity in &parked {
            hierarchy::detach(world, entity);
        }
        !parked.is_empty()
    }

    /// Whether any of these masters is to be granted to an absent player, or to be their pivot.
    pub fn awaits_player(world: &World, masters: &[Entity]) -> bool {
        // What is parked is detached at the border instead.
        let mut in_play =
            masters.iter().filter(|master| world.get::<DisabledByParking>(**master).is_none());
        in_play.any(|master| players::is_dormant(world, *master))
    }

    /// Gives these masters, which have just come, to the players here for whom they have waited.
    pub fn assign_to_players(world: &mut World, masters: &[Entity]) {
        for &master in masters {
            parking::wake_for_present_player(world, master);
        }
    }

    /// Detaches a master from a parent that exists nowhere. It goes to where it was last known to be.
    pub fn detach(world: &mut World, master: Entity) {
        hierarchy::detach(world, master);
    }

    /// The reverse of [`hand_off`](Self::hand_off), on the other server.
    pub fn accept_handoff(world: &mut World, entity: Entity) {
        let id = stored_id(world, entity);
        world.resource_mut::<Changes>().stored.extend(id);
    }

    /// Has the next checkpoint drop what is kept of a player's actions.
    pub fn forget_session(&mut self, player: PlayerId) {
        self.rows.insert((SESSIONS, player.0.to_string()), None);
    }

    /// Tells the game of a value that cannot be stored, which harms nothing else.
    pub fn report(world: &mut World, error: StoreError) {
        world.resource_mut::<PendingErrors>().report(error);
    }

    pub(super) fn put(&mut self, Row { entity, name, bytes }: Row) {
        self.rows.insert((entity, name), Some(bytes));
    }

    /// Has the next checkpoint store every value of an entity, as it is now.
    fn capture(world: &mut World, entity: Entity) {
        let Some(id) = stored_id(world, entity) else { return };
        for (index, stored) in world.resource::<StoredTypes>().clone().iter().enumerate() {
            if stored.is_resource || world.resource::<Changes>().levels[index] == Level::None {
                continue;
            }
            let captured = (stored.capture)(world, entity);
            let name = stored.name.clone();
            let mut shard = world.resource_mut::<Self>();
            match captured {
                Ok(Some(payload)) if payload.is_only_in_store() => {}
                Ok(Some(payload)) => shard.put(Row::new(id, &name, &payload)),
                Ok(None) => {
                    shard.rows.insert((id, name), None);
                }
                Err(cause) => Self::report(world, bad_values::unwritable(stored, entity, cause)),
            }
        }
    }
}
