//! What `bevy_ambit_cluster` needs from the store.
//! It is for Ambit's own crates, and may change in any release.
//!
//! A cluster keeps its world in the same rows as one server does, so either can open the other's. It
//! adds a row to each entity that names its server, and records of its own.

mod baggage;
mod catalogue;
mod estate;
mod table;

use std::{any::TypeId, collections::BTreeMap, time::Duration};

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::{
    Level, NetId,
    border::{ForeignWrite, ServerId},
    journal::Journal,
    prelude::*,
};

pub use self::{
    baggage::{Baggage, needed_stand_ins},
    catalogue::Catalogue,
    estate::{Estate, forget_absent_guests},
    table::{Allotment, Commit, Shelf, Table},
};
use crate::{
    Parked, Persistent, StoreError, WorldOpened,
    changes::{self, Changes, bad_values},
    format::{ENTITY, HOLDER, Row, SESSIONS},
    players::Players,
    position,
    registry::Types,
    stowing,
};

/// Exists while this server's part of a cluster's world is open.
#[derive(Resource)]
pub struct Share {
    me: ServerId,
    /// What the next cut stores besides this server's masters. `None` removes a row.
    rows: BTreeMap<(u64, String), Option<Vec<u8>>>,
    despawned: Vec<u64>,
}

fn holder(server: ServerId) -> String {
    format!("{HOLDER}{}", server.0)
}

pub(crate) fn plugin(app: &mut App) {
    app.add_observer(|write: On<ForeignWrite>, mut commands: Commands| {
        let (entity, component) = (write.entity, write.component);
        commands.queue(move |world: &mut World| note_foreign_write(world, entity, component));
    });
}

fn stored_id(world: &World, entity: Entity) -> Option<u64> {
    world.get::<Persistent>(entity).and(world.get::<NetId>(entity)).map(|id| id.to_bits())
}

fn note_foreign_write(world: &mut World, entity: Entity, component: Option<TypeId>) {
    match component {
        Some(moves) if [TypeId::of::<Motion>(), TypeId::of::<Pose>()].contains(&moves) => {
            Share::capture(world, entity, |stored| stored.name == position::NAME)
        }
        Some(component) => {
            Share::capture(world, entity, |stored| stored.sources.contains(&component))
        }
        None => {
            let mut open = vec![entity];
            while let Some(entity) = open.pop() {
                let id = stored_id(world, entity);
                world.resource_mut::<Share>().despawned.extend(id);
                open.extend(world.get::<Children>(entity).into_iter().flatten());
            }
        }
    }
}

impl Share {
    /// Starts to follow the changes of this server's masters, and opens a [`Journal`].
    pub fn open(world: &mut World, me: ServerId) {
        Journal::open(world, None, Vec::new());
        let levels = world.resource::<Types>().iter().map(|stored| (stored.level)(world)).collect();
        let mut early = world.query_filtered::<Entity, (With<Persistent>, Allow<Disabled>)>();
        let fresh = early.iter(world).collect();
        world.insert_resource(Changes { levels, fresh, leaves_resources: true, ..default() });
        world.insert_resource(Players::default());
        world.insert_resource(Self { me, rows: default(), despawned: default() });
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
        let mut batch = changes::take_batch(world);
        let cut = Journal::cut(world);
        let Self { me, rows, despawned, .. } = world.resource_mut::<Self>().into_inner();
        let fresh = Vec::from_iter(
            batch.rows.iter().filter(|row| row.name == ENTITY).map(|row| row.entity),
        );
        batch.rows.extend(fresh.into_iter().map(|id| Row::mark(id, &holder(*me))));
        for Row { entity, name, bytes } in
            cut.sessions.into_iter().map(|(player, body)| Row::session(player, body))
        {
            rows.entry((entity, name)).or_insert(Some(bytes));
        }
        batch.despawned.append(despawned);
        batch.despawned.sort_unstable();
        for ((entity, name), bytes) in std::mem::take(rows) {
            match bytes {
                _ if batch.despawned.binary_search(&entity).is_ok() => {}
                Some(bytes) => batch.rows.push(Row { entity, name, bytes }),
                None => batch.removed.push((entity, name)),
            }
        }
        (cut.number, Commit(batch))
    }

    /// Has the next cut store a master as it is now, as `to`'s. Call it just before handing it on.
    pub fn give(world: &mut World, entity: Entity, to: ServerId) {
        let Some(id) = stored_id(world, entity) else { return };
        Self::capture(world, entity, |_| true);
        let mut changes = world.resource_mut::<Changes>();
        changes.stored.remove(&id);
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
        parked.iter().for_each(|entity| stowing::set_down(world, *entity));
        !parked.is_empty()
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

    fn capture(
        world: &mut World,
        entity: Entity,
        is_wanted: impl Fn(&crate::registry::StoredType) -> bool,
    ) {
        let Some(id) = stored_id(world, entity) else { return };
        for (index, stored) in world.resource::<Types>().clone().iter().enumerate() {
            if stored.is_resource
                || world.resource::<Changes>().levels[index] == Level::None
                || !is_wanted(stored)
            {
                continue;
            }
            let (captured, name) = ((stored.capture)(world, entity), stored.name.clone());
            let mut share = world.resource_mut::<Self>();
            match captured {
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
