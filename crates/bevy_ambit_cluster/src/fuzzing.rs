//! The entry point of the fuzz target for what servers say to each other. It may change in any release.
//!
//! It changes the real traffic of a running cluster, so that most inputs get past the outer decoders:
//! a packet holds a link's segment, which holds messages.

use std::time::Duration;

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{prelude::*, sharding::ServerId, transport::ListeningOn};
use bevy_ambit_store::{
    cluster_support::{Commit, Keyspace, Table},
    prelude::*,
};
use serde::{Deserialize, Serialize};

use crate::{
    bus::Bus,
    engines::Engines,
    error::ClusterError,
    plugin::ClusterPlugin,
    region::Region,
    settings::ClusterSettings,
    status::{Cluster, HandedIn},
};

const FRAME: Duration = Duration::from_millis(50);
/// Enough for the servers to meet, and for the client to join.
const FRAMES_BEFORE: usize = 20;
/// Enough for each server to read the records again.
const FRAMES_AFTER: usize = 12;
const MAX_EDITS: usize = 64;
/// The map and the leases, the players, and the first servers' mailboxes are among these.
const SHELVES: u64 = 20;

/// What came of a run.
#[derive(Resource, Clone, Copy, Debug, Default)]
pub struct Counts {
    /// How often a master or a client changed server.
    pub handoffs: u32,
    /// The errors that the servers reported.
    pub errors: u32,
}

/// Runs two servers and a client, and changes the packets between the servers as `edits` says.
///
/// Each six bytes are one change, and a frame follows each.
pub fn run_with_edited_packets(edits: &[u8]) -> Counts {
    run(edits, Harness::edit_packet)
}

/// The same, but changes the cluster's records in the store: its map, leases, players and mailboxes.
pub fn run_with_edited_records(edits: &[u8]) -> Counts {
    run(edits, Harness::edit_record)
}

fn run(edits: &[u8], apply: fn(&mut Harness, Edit)) -> Counts {
    let mut harness = Harness::start();
    harness.run(FRAMES_BEFORE);
    for &[kind, target, low, high, value, repeats] in edits.as_chunks().0.iter().take(MAX_EDITS) {
        let place = u16::from_le_bytes([low, high]).into();
        apply(&mut harness, Edit { kind, target: target.into(), place, value, repeats });
        harness.run(1);
    }
    harness.run(FRAMES_AFTER);
    let [west, east] = harness.servers.each_ref().map(|app| *app.world().resource::<Counts>());
    Counts { handoffs: west.handoffs + east.handoffs, errors: west.errors + east.errors }
}

struct Edit {
    kind: u8,
    /// Which packet or record.
    target: usize,
    place: usize,
    value: u8,
    repeats: u8,
}

impl Edit {
    fn apply(&self, bytes: &mut Vec<u8>) {
        let at = self.place % (bytes.len() + 1);
        let length = match self.kind % 8 {
            0 => return bytes.truncate(at),
            1 => return bytes.insert(at, self.value),
            2 => usize::from(self.repeats % 16),
            _ => 1,
        };
        for byte in bytes[at..].iter_mut().take(length) {
            *byte = self.value;
        }
    }
}

struct Harness {
    servers: [App; 2],
    client: App,
    /// Each takes the packets that wait for one server, and can put them back.
    taps: [(ServerId, Box<dyn Bus>); 2],
    table: Table,
}

impl Harness {
    fn start() -> Self {
        let engines = Engines::in_process();
        let connect = || engines.connect().expect("it is in this process");
        let east = Region::xz(Rect::new(0.0, f32::NEG_INFINITY, f32::INFINITY, f32::INFINITY));
        let servers = [None, Some(east)].map(|region| {
            let settings = ClusterSettings { region, ..default() };
            let mut server = app(Some(ClusterPlugin::new(engines.clone()).with_settings(settings)));
            server.world_mut().commands().listen("127.0.0.1:0");
            server.world_mut().flush();
            server
        });
        let taps = servers.each_ref().map(|server| {
            let (id, (mut bus, _)) = (server.world().resource::<Cluster>().me, connect());
            bus.listen(0, id);
            (id, bus)
        });
        let mut client = app(None);
        let address = **servers[0].world().resource::<ListeningOn>();
        client.world_mut().commands().connect(Connect::to(address));
        client.world_mut().flush();
        Self { servers, client, taps, table: connect().1 }
    }

    fn run(&mut self, frames: usize) {
        for _ in 0..frames {
            // Only what the second server sends is still waiting between frames, so they take turns.
            self.servers.swap(0, 1);
            for server in &mut self.servers {
                server.update();
            }
            self.client.update();
        }
    }

    fn edit_packet(&mut self, edit: Edit) {
        for (server, tap) in &mut self.taps {
            let mut packets = Vec::from_iter(std::iter::from_fn(|| tap.receive(Duration::ZERO)));
            let count = packets.len().max(1);
            if let Some(packet) = packets.get_mut(edit.target % count) {
                edit.apply(packet);
            }
            for packet in packets {
                tap.send(*server, packet);
            }
        }
    }

    fn edit_record(&mut self, edit: Edit) {
        let shelves = Vec::from_iter((0..SHELVES).map(Keyspace));
        let mut records = self.table.list(&shelves).expect("it is in memory");
        if records.is_empty() {
            return;
        }
        let (shelf, name, mut bytes) = records.swap_remove(edit.target % records.len());
        edit.apply(&mut bytes);
        let mut commit = Commit::default();
        commit.put(shelf, &name, bytes);
        self.table.commit_if(&[], &commit).expect("it is in memory");
    }
}

#[derive(Component, Clone, PartialEq, Serialize, Deserialize)]
struct Purse(u32);

/// Moves a coin to the actor.
#[derive(Serialize, Deserialize)]
struct Take(Entity);

impl Action for Take {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).write::<Purse>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let theirs = txn.get_mut::<Purse>(self.0)?;
        theirs.0 = theirs.0.checked_sub(1).ok_or(Rejection::because("it is empty"))?;
        let own = txn.get_mut::<Purse>(txn.actor())?;
        own.0 = own.0.saturating_add(1);
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

fn app(cluster: Option<ClusterPlugin>) -> App {
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, AmbitPlugins));
    if let Some(cluster) = cluster {
        app.add_plugins(cluster);
    }
    app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME))
        .init_resource::<Counts>()
        .replicate_motion::<Transform>()
        .replicate::<Purse>()
        .add_action::<Take>()
        .persist_position::<Transform>()
        .persist::<Purse>("purse")
        .add_observer(spawn_entities)
        .add_observer(|_: On<HandedIn>, mut counts: ResMut<Counts>| counts.handoffs += 1)
        .add_observer(|_: On<ClusterError>, mut counts: ResMut<Counts>| counts.errors += 1)
        .add_systems(Update, (cross_the_border.run_if(serving), take_a_coin.run_if(playing)));
    app.finish();
    app.cleanup();
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    app
}

/// An entity's `y` sets its place in the cycle of crossings.
fn spawn_entities(joined: On<ClientJoined>, mut commands: Commands) {
    let at = |y: f32| (Persistent, Transform::from_xyz(0.0, y, 0.0), Purse(100));
    let zones = ConsistencyZones::new([Zone::within(100.0)]);
    commands.spawn((at(0.0), ControlledBy(joined.client), Pivot::of(joined.client), zones));
    commands.spawn(at(2.0)).with_child(at(0.0));
    commands.spawn(at(4.0));
}

fn cross_the_border(
    mut masters: Query<&mut Transform, (With<Owned>, Without<ChildOf>)>,
    time: Res<Time>,
) {
    for mut master in &mut masters {
        master.translation.x = 20.0 * (3.0 * time.elapsed_secs() + master.translation.y).sin();
    }
}

fn take_a_coin(
    avatar: Single<Entity, With<Controlled>>,
    others: Query<Entity, (With<Purse>, Without<Controlled>)>,
    mut actions: Actions,
) {
    if let Some(other) = others.iter().next() {
        actions.submit(*avatar, Take(other));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edits(seed: u64, count: usize) -> Vec<u8> {
        let mut edits = vec![0; 6 * count];
        fastrand::Rng::with_seed(seed).fill(&mut edits);
        edits
    }

    #[test]
    fn with_no_edits_masters_cross_the_border_and_nothing_is_wrong() {
        let counts = run(&edits(0, 20), |_, _| {});
        assert!(counts.handoffs > 0 && counts.errors == 0, "{counts:?}");
    }

    #[test]
    fn edited_packets_are_reported_and_never_panic_a_server() {
        let errors = (0..6).map(|seed| run_with_edited_packets(&edits(seed, 20)).errors);
        assert!(errors.sum::<u32>() > 0);
    }

    #[test]
    fn edited_records_are_reported_and_never_panic_a_server() {
        let errors = (0..6).map(|seed| run_with_edited_records(&edits(seed, 2)).errors);
        assert!(errors.sum::<u32>() > 0);
    }
}
