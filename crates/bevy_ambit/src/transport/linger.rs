//! Keeps the transport of an ended session open until its last reliable messages have arrived.
//!
//! UDP sockets linger apart from any new session. A custom transport has only one way in and out,
//! so it lingers until the app next listens or connects.

use std::time::{Duration, Instant};

use ambit_core::wire::bundle::Bundler;
use bevy::{
    app::MainScheduleOrder,
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};
use bevy_renet::{RenetClient, RenetServer};

use super::{
    Dock, Farewell, Flush, Flushes, THE_SERVER, VirtualNetwork, close,
    ended_client::{EndedClient, UnfinishedHandoff},
    port::{PortContext, PortParam},
    udp_client::UdpClient,
    udp_server::UdpServer,
};
use crate::AmbitSystems;

/// An app that is exiting does not wait for a peer that has been silent for this long.
const SILENCE_AT_EXIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL_AT_EXIT: Duration = Duration::from_millis(2);

/// Runs after `Last`, and so after every system that may ask the app to exit, or save its world then.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AfterLast;

/// The systems in [`AfterLast`] that close the transport if the app is exiting.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CloseOnExit;

/// The UDP sockets of ended sessions.
#[derive(Resource, Default)]
pub(crate) struct Lingering {
    pub(super) servers: Vec<UdpServer>,
    clients: Vec<EndedClient>,
}

impl Lingering {
    /// Whether this app is still telling a server the last things of an earlier session.
    pub fn has_client(&self) -> bool {
        !self.clients.is_empty()
    }

    /// Closes every socket without a word.
    pub(super) fn abandon(&mut self) {
        for server in &mut self.servers {
            server.withhold_all_farewells();
        }
        for ended in &mut self.clients {
            ended.client.farewell = Farewell::Withhold;
        }
        *self = Self::default();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.servers.is_empty() && self.clients.is_empty()
    }

    fn advance(&mut self, context: &mut PortContext) {
        self.servers.retain_mut(|server| server.linger(context));
        self.clients.retain_mut(|client| client.linger(context));
    }
}

/// Exists while renet's resource outlives its session, for a custom transport.
#[derive(Resource)]
pub(crate) enum CustomLinger {
    Server(Flushes),
    Client(Box<Flush>),
}

pub(super) fn plugin(app: &mut App) {
    let mut after_last = Schedule::new(AfterLast);
    after_last.set_executor(SingleThreadedExecutor::new());
    app.world_mut().resource_mut::<MainScheduleOrder>().insert_after(Last, AfterLast);
    app.add_schedule(after_last)
        .init_resource::<Lingering>()
        .add_systems(
            PostUpdate,
            advance_custom
                .run_if(resource_exists::<CustomLinger>)
                .in_set(AmbitSystems::Send)
                .ambiguous_with(AmbitSystems::Send),
        )
        .add_systems(AfterLast, wait_at_exit.after(CloseOnExit).run_if(on_message::<AppExit>));
}

/// Whether the session runs on Ambit's own sockets.
pub(crate) fn uses_udp(world: &World) -> bool {
    world.contains_resource::<UdpServer>() || world.contains_resource::<UdpClient>()
}

/// Closes a server's transport once `flushes` are over. With no `farewell` given, it does as it
/// would if it were dropped.
pub(crate) fn close_server(world: &mut World, mut flushes: Flushes, farewell: Option<Farewell>) {
    if world.contains_resource::<CustomLinger>() {
        // This was an offline game, and the transport is an earlier session's.
        return;
    }
    let Some(mut renet) = world.remove_resource::<RenetServer>() else { return };
    flushes.retain(|&peer, flush| !flush.is_over(&(&mut renet.0, peer)));
    if let Some(mut server) = world.remove_resource::<UdpServer>() {
        server.farewell = farewell.unwrap_or(server.farewell);
        server.end_session(renet, flushes, world.resource::<Time<Real>>().elapsed());
        world.resource_mut::<Lingering>().servers.push(server);
        advance_now(world);
    } else if !flushes.is_empty() {
        for peer in renet.clients_id() {
            if !flushes.contains_key(&peer) {
                renet.disconnect(peer);
            }
        }
        world.insert_resource(renet);
        world.insert_resource(CustomLinger::Server(flushes));
        return;
    }
    close(world, Farewell::Send);
}

/// Closes a client's transport once `flush` is over.
pub(crate) fn close_client(
    world: &mut World,
    mut flush: Flush,
    handoff: Option<UnfinishedHandoff>,
) {
    flush.expects_more = handoff.is_some();
    if let Some(renet) = world.remove_resource::<RenetClient>()
        && !flush.is_over(&renet.0)
    {
        let Some(client) = world.remove_resource::<UdpClient>() else {
            world.insert_resource(renet);
            world.insert_resource(CustomLinger::Client(Box::new(flush)));
            return;
        };
        let now = world.resource::<Time<Real>>().elapsed();
        let ended = EndedClient { client, renet: renet.0, flush, handoff, updated: now };
        world.resource_mut::<Lingering>().clients.push(ended);
        advance_now(world);
    }
    close(world, Farewell::Send);
}

/// Gives up an earlier session's last messages, if they need the transport that a new one will.
pub(super) fn end_custom(world: &mut World) {
    if world.contains_resource::<CustomLinger>() {
        close(world, Farewell::Send);
    }
}

/// Sends the last messages once at least, even if the app never runs another frame.
fn advance_now(world: &mut World) {
    world.run_system_cached(advance).expect("its data always exists");
}

pub(super) fn advance(mut lingering: ResMut<Lingering>, mut param: PortParam) {
    lingering.advance(&mut param.context());
}

fn advance_custom(world: &mut World) {
    let now = world.resource::<Time<Real>>().elapsed();
    let goes_on = world.resource_scope(|world, mut linger: Mut<CustomLinger>| {
        world.resource_scope(|world, mut dock: Mut<Dock>| {
            // Whatever no transport has taken is lost.
            dock.departures.clear();
            match &mut *linger {
                CustomLinger::Server(flushes) => {
                    flush_server(flushes, &mut world.resource_mut(), &mut dock, now)
                }
                CustomLinger::Client(flush) => {
                    flush_client(flush, &mut world.resource_mut(), &mut dock, now)
                }
            }
        })
    });
    if !goes_on {
        close(world, Farewell::Send);
    }
}

/// Returns false a frame after the last flush, when the transport has hung up on its peer.
fn flush_server(
    flushes: &mut Flushes,
    renet: &mut RenetServer,
    dock: &mut Dock,
    now: Duration,
) -> bool {
    let goes_on = !flushes.is_empty();
    for (peer, datagram) in dock.arrivals.iter() {
        if let Some(flush) = flushes.get_mut(&peer) {
            flush.receive(&mut (&mut renet.0, peer), datagram, now);
        }
    }
    dock.clear_arrivals();
    dock.finish_closing(renet);
    flushes.retain(|&peer, flush| {
        let out = Bundler::new(&mut dock.departures, peer);
        let goes_on = flush.send(&mut (&mut renet.0, peer), out, now);
        if !goes_on {
            renet.disconnect(peer);
        }
        goes_on
    });
    goes_on
}

fn flush_client(
    flush: &mut Flush,
    renet: &mut RenetClient,
    dock: &mut Dock,
    now: Duration,
) -> bool {
    for (_, datagram) in dock.arrivals.iter() {
        flush.receive(&mut renet.0, datagram, now);
    }
    dock.clear_arrivals();
    dock.lost_server().is_none()
        && flush.send(&mut renet.0, Bundler::new(&mut dock.departures, THE_SERVER), now)
}

/// There will be no more frames, so this one lasts until the lingering is over.
fn wait_at_exit(
    mut lingering: ResMut<Lingering>,
    mut param: PortParam,
    network: Option<Res<VirtualNetwork>>,
) {
    let mut context = param.context();
    let (frame_time, started) = (context.now, Instant::now());
    // On a virtual network no peer runs while this app waits.
    while network.is_none() && !lingering.is_empty() {
        std::thread::sleep(POLL_INTERVAL_AT_EXIT);
        context.now = frame_time + started.elapsed();
        lingering.advance(&mut context);
        for server in &mut lingering.servers {
            server.limit_silence(SILENCE_AT_EXIT);
        }
        for client in &mut lingering.clients {
            client.flush.limit_silence(SILENCE_AT_EXIT);
        }
    }
}
