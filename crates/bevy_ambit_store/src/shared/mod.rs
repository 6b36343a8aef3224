//! What `bevy_ambit_cluster` needs from the store.
//! It is for Ambit's own crates, and may change in any release.
//!
//! A cluster keeps its world in the same rows as one server does, so either can open the other's. It
//! adds a row to each entity that names its server, and records of its own.

mod baggage;
mod catalogue;
mod estate;
mod resources;
mod table;
mod undoing;

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::disabling::query_all;
use bevy_ambit::{Level, NetId, border::ServerId, journal::Journal, prelude::*};

pub(crate) use self::undoing::plugin;
pub use self::{
    baggage::{Baggage, is_stored, needed_stand_ins},
    catalogue::Catalogue,
    estate::{Estate, Inherited},
    table::{Allotment, Commit, Shelf, Table},
};
use crate::{
    Parked, Persistent, StoreError, WorldOpened,
    changes::{self, Changes, bad_values},
    format::{ENTITY, HOLDER, Row, SESSIONS},
    hierarchy,
    players::{self, Players},
    registry::Types,
    rollback::{self, Rows},
    stowing,
};
pub use crate::{players::is_remembered, stowing::forget_absent_guests};

/// Exists while this server's part of a cluster's world is open.
#[derive(Resource)]
pub struct Share {
    me: ServerId,
    /// What the next cut stores besides this server's masters. `None` removes a row.
    rows: Rows,
    expired: Vec<PlayerId>,
    prepared: Vec<undoing::Prepared>,
    resources: resources::FirstValues,
}

fn holder(server: ServerId) -> String {
    format!("{HOLDER}{}", server.0)
}

fn stored_id(world: &World, entity: Entity) -> Option<u64> {
    world.get::<Persistent>(entity).and(world.get::<NetId>(entity)).map(|id| id.to_bits())
}

impl Share {
    /// Starts to follow the changes of this server's masters, and opens a [`Journal`].
    pub fn open(world: &mut World, me: ServerId) {
        Journal::open(world, None, Vec::new());
        let levels = world.resource::<Types>().iter().map(|stored| (stored.level)(world)).collect();
        let mut early = query_all::<Entity, With<Persistent>>(world);
        let fresh = early.iter(world).collect();
        world.insert_resource(Changes { levels, fresh, leaves_resources: true, ..default() });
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
    pub fn announce(world: &mut World, is_new: bool) {
        let entities = world.resource::<Changes>().stored.len();
        world.trigger(WorldOpened { is_new, entities });
        world.flush();
    }

    /// Stops that. What has not been cut is dropped.
    pub fn close(world: &mut World) {
        world.remove_resource::<Self>();
        world.remove_resource::<Changes>();
    }

    /// Tells the journal of systems' writes of level medium and above. Call it in every frame.
    pub fn gather(world: &mut World) {
        changes::gather(world, Level::Medium);
    }

    /// Takes a cut, and returns its number with all that it stores.
    pub fn cut(world: &mut World) -> (u64, Commit) {
        undoing::write_records(world);
        resources::report_writes(world);
        let mut batch = changes::take_batch(world);
        let cut = Journal::cut(world);
        let repairs = std::mem::take(&mut world.resource_mut::<Changes>().repairs);
        let Self { me, rows, expired, .. } = world.resource_mut::<Self>().into_inner();
        let fresh = Vec::from_iter(
            batch.rows.iter().filter(|row| row.name == ENTITY).map(|row| row.entity),
        );
        batch.rows.extend(fresh.into_iter().map(|id| Row::mark(id, &holder(*me))));
        for Row { entity, name, bytes } in
            cut.sessions.into_iter().map(|(player, body)| Row::session(player, body))
        {
            rows.entry((entity, name)).or_insert(Some(bytes));
        }
        rows.extend(cut.expired.iter().map(|player| ((SESSIONS, player.0.to_string()), None)));
        expired.extend(cut.expired);
        batch.despawned.sort_unstable();
        for ((entity, name), bytes) in std::mem::take(rows) {
            match bytes {
                _ if batch.despawned.binary_search(&entity).is_ok() => {}
                Some(bytes) => batch.rows.push(Row { entity, name, bytes }),
                None => batch.removed.push((entity, name)),
            }
        }
        rollback::add_repairs(&mut batch, repairs);
        (cut.number, Commit(batch))
    }

    /// Takes the players whose sessions the last cut drops, since they have been gone too long to resume.
    pub fn take_expired(&mut self) -> Vec<PlayerId> {
        std::mem::take(&mut self.expired)
    }

    /// Has the next cut store a master as it is now, as `to`'s. Call it just before handing it on.
    pub fn give(world: &mut World, entity: Entity, to: ServerId) {
        let Some(id) = stored_id(world, entity) else { return };
        Self::capture(world, entity);
        let mut changes = world.resource_mut::<Changes>();
        changes.stored.remove(&id);
        changes.loaded.remove(&id);
        changes.fresh.remove(&entity);
        let mut share = world.resource_mut::<Self>();
        share.put(Row::mark(id, ENTITY));
        let me = holder(share.me);
        share.reassign(id, me, to);
    }

    /// An absent player's entities stay on the server that is known to have that player, so this takes
    /// those among `masters` from their parents. Returns whether there were any.
    pub fn leave_absent_players(world: &mut World, masters: &[Entity]) -> bool {
        let parked =
            Vec::from_iter(masters.iter().copied().filter(|it| world.get::<Parked>(*it).is_some()));
        parked.iter().for_each(|entity| hierarchy::set_down(world, *entity));
        !parked.is_empty()
    }

    /// Whether any of these masters is to be granted to an absent player, or to be their pivot.
    pub fn awaits_player(world: &World, masters: &[Entity]) -> bool {
        // What is parked is set down at the border instead.
        let mut in_play = masters.iter().filter(|it| world.get::<stowing::Stowed>(**it).is_none());
        in_play.any(|master| players::is_dormant(world, *master))
    }

    /// Gives these masters, which have just come, to the players here for whom they have waited.
    pub fn give_to_players(world: &mut World, masters: &[Entity]) {
        masters.iter().for_each(|master| players::wake_for_present_player(world, *master));
    }

    /// Takes a master from a parent that exists nowhere. It goes to where it was last known to be.
    pub fn set_down(world: &mut World, master: Entity) {
        hierarchy::set_down(world, master);
    }

    /// The reverse of [`give`](Self::give), on the other server.
    pub fn take(world: &mut World, entity: Entity) {
        let id = stored_id(world, entity);
        world.resource_mut::<Changes>().stored.extend(id);
    }

    /// Has the next cut drop what is kept of a player's actions.
    pub fn forget_session(&mut self, player: PlayerId) {
        self.rows.insert((SESSIONS, player.0.to_string()), None);
    }

    /// Tells the game of a value that cannot be stored, which harms nothing else.
    pub fn report(world: &mut World, error: StoreError) {
        bad_values::report(world, error);
    }

    fn put(&mut self, Row { entity, name, bytes }: Row) {
        self.rows.insert((entity, name), Some(bytes));
    }

    fn reassign(&mut self, id: u64, former: String, to: ServerId) {
        self.rows.insert((id, former), None);
        self.put(Row::mark(id, &holder(to)));
    }

    fn capture(world: &mut World, entity: Entity) {
        let Some(id) = stored_id(world, entity) else { return };
        for (index, stored) in world.resource::<Types>().clone().iter().enumerate() {
            if stored.is_resource || world.resource::<Changes>().levels[index] == Level::None {
                continue;
            }
            let (captured, name) = ((stored.capture)(world, entity), stored.name.clone());
            let mut share = world.resource_mut::<Self>();
            match captured {
                Ok(Some(payload)) if payload.is_only_in_store() => {}
                Ok(Some(payload)) => share.put(Row::new(id, &name, &payload)),
                Ok(None) => _ = share.rows.insert((id, name), None),
                Err(cause) => Self::report(world, bad_values::unwritable(stored, entity, cause)),
            }
        }
    }
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}
