//! Reads what other servers have sent, and passes each message to the module that handles it.

use bevy::prelude::*;
use bevy_ambit::{
    WorldClock, sharding,
    sharding::{ServerId, Shard, TickClock},
};

use crate::{
    encoding::decode,
    error::ClusterError,
    handoff,
    interest::{self, Interest},
    membership::Membership,
    parents::{self, RemoteParents},
    peers::Peers,
    protocol::{Message, Packet},
    replicas,
    startup_barrier::StartupBarrier,
    storage::changes::RecordChanges,
    subscriptions::Subscribers,
    this_server::{Exit, ThisServer},
    time_sync,
};

/// A flood must not keep a frame from ending.
const MAX_PACKETS_PER_FRAME: usize = 8_192;

pub(crate) fn receive_packets(world: &mut World) {
    let now = world.resource::<ThisServer>().now;
    for _ in 0..MAX_PACKETS_PER_FRAME {
        let Some(bytes) = world.resource_mut::<Peers>().next_packet(now) else { break };
        let Some((from, packet)) = decode::<(ServerId, Packet)>(&bytes) else { continue };
        let is_running = world.resource::<Membership>().map.is_running(from);
        match packet {
            Packet::Fenced => {
                world.resource_mut::<ThisServer>().exit = Some(Exit::Fenced);
                return;
            }
            _ if !is_running => {
                reject_sender(world, from);
                continue;
            }
            Packet::Link { ack, segment } => {
                let segment = segment.map(|(number, bytes)| (number, bytes.into_vec()));
                world.resource_mut::<Peers>().handle_segment(from, ack, segment);
            }
            Packet::Ping(sent) => {
                let time = world.resource::<WorldClock>().now();
                world.resource_mut::<Peers>().send_packet(from, Packet::Pong { sent, time });
            }
            Packet::Pong { sent, time } => {
                world.resource_mut::<Shard>().handle_pong(sent, time, now)
            }
        }
        world.resource_mut::<Peers>().last_heard = now;
        if let Some(mut barrier) = world.get_resource_mut::<StartupBarrier>() {
            barrier.mark_alive(from);
        }
        while let Some(message) = world.resource_mut::<Peers>().next_message(from) {
            handle_message(world, from, &message);
        }
    }
}

/// Deals with a packet from a server that is not known to be running.
fn reject_sender(world: &mut World, from: ServerId) {
    let map = &world.resource::<Membership>().map;
    if map.members.contains_key(&from) || map.successors.contains_key(&from) {
        world.resource_mut::<Peers>().send_packet(from, Packet::Fenced);
    } else {
        // The server has only just joined, and will send the packet again.
        world.resource_mut::<Membership>().wants_refresh = true;
    }
}

/// Handles a durable message from the bus or from the store, whichever has it first.
pub(crate) fn handle_durable(world: &mut World, from: ServerId, number: u64, bytes: &[u8]) {
    if world.resource_mut::<Peers>().accept_durable(from, number) {
        world.resource_mut::<RecordChanges>().read.push((from, number));
        handle_message(world, from, bytes);
    }
}

fn handle_message(world: &mut World, from: ServerId, bytes: &[u8]) {
    match ambit_core::codec::decode_large(bytes) {
        Ok(message) => dispatch(world, from, message),
        Err(cause) => {
            ClusterError::Garbled { server: from, cause: cause.to_string() }.report(world)
        }
    }
    world.flush();
}

fn dispatch(world: &mut World, from: ServerId, message: Message) {
    match message {
        Message::Forwarded(message) => sharding::receive_from_peer(world, from, message),
        Message::Viewpoints(update) => world
            .run_system_cached_with(interest::receive, (from, update))
            .expect("this server is in a cluster"),
        Message::Prefetch(viewpoints) => {
            let now = world.resource::<ThisServer>().now;
            world.resource_mut::<Interest>().prefetch(viewpoints, now);
        }
        Message::Changes(changes) => replicas::apply(world, from, changes),
        Message::CodedChanges { mut changes, coded } => {
            match world.resource_mut::<Peers>().deltas(from).decode(&mut changes, &coded) {
                Ok(()) => replicas::apply(world, from, changes),
                Err(cause) => {
                    ClusterError::Garbled { server: from, cause: cause.to_string() }.report(world)
                }
            }
        }
        Message::Resend(id) => world.resource_mut::<Subscribers>().subscribe(from).resend(id),
        Message::WhoHolds(id) => parents::answer(world, from, id),
        Message::Holds { id, is_here } => {
            world.resource_mut::<RemoteParents>().handle_answer(from, id, is_here);
        }
        Message::Handoff(handoff) => handoff::receive(world, from, handoff),
        Message::Durable(number, bytes) => handle_durable(world, from, number, &bytes),
        Message::Ticks(ticks) => {
            if let Some(mut own) = world.get_resource_mut::<TickClock>() {
                *own = ticks;
            }
        }
        Message::Time(time) => world
            .run_system_cached_with(time_sync::receive, time)
            .expect("this server is in a cluster"),
    }
}
