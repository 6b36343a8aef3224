//! Takes one step of a plan.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{Role, transport::VirtualNetwork};
use bevy_ambit_cluster::Cluster;

use super::machines::Machines;
use crate::{
    Failure,
    game::{
        Inputs, Orders,
        components::{is_master, tagged},
    },
    plan::{Event, Input, Order, Step},
};

/// How many frames after a fault a connection may still break because of it: a lease, a client's
/// timeout, and a new login.
const AFTERMATH: u32 = 100;
/// An action or an order that was already on its way may move an entity once each during a pause.
const MOST_MOVES_IN_A_PAUSE: u32 = 5;

pub fn take(machines: &mut Machines, step: Step) -> Result<(), Failure> {
    match step {
        Step::Player(player, Input::LogOut {}) => log_out(machines, player)?,
        Step::Player(player, input) => give_input(machines, player, input),
        Step::Server(server, Order::Close {}) => close(machines, server)?,
        Step::Server(server, order) => give_order(machines, server, order),
        Step::Servers(order) => {
            for server in 0..machines.apps.rules.deployment.servers() {
                take(machines, Step::Server(server, order))?;
            }
        }
        Step::Event(event) => happen(machines, event)?,
    }
    Ok(())
}

fn give_input(machines: &mut Machines, player: u8, input: Input) {
    if let Some(world) = machines.player_mut(player) {
        world.resource_mut::<Inputs>().0.push(input);
    }
}

fn give_order(machines: &mut Machines, server: u8, order: Order) {
    if let Some(world) = machines.awake_server_mut(server) {
        world.resource_mut::<Orders>().0.push(order);
    }
}

/// It has a frame to itself, so that the oracle can tell its last words from what else happened.
fn log_out(machines: &mut Machines, player: u8) -> Result<(), Failure> {
    machines.step()?;
    if machines.set_wants_to_play(player, false) {
        give_input(machines, player, Input::LogOut {});
    }
    machines.step()
}

/// This too has a frame to itself.
fn close(machines: &mut Machines, server: u8) -> Result<(), Failure> {
    machines.step()?;
    note_outage(machines, 0);
    give_order(machines, server, Order::Close {});
    machines.step()
}

/// Connections may break from the next frame on.
fn note_outage(machines: &Machines, frames: u32) {
    let mut ledger = machines.ledger.lock();
    let start = ledger.frame + 1;
    ledger.outages.push(start..(start + AFTERMATH).saturating_add(frames));
}

fn happen(machines: &mut Machines, event: Event) -> Result<(), Failure> {
    let (now, deployment) = (machines.ledger.lock().frame, machines.apps.rules.deployment);
    match event {
        Event::Wait { frames } => machines.run_for(frames.into())?,
        Event::Pause { server, frames } => pause(machines, server, frames)?,
        Event::LogIn { player } => _ = machines.set_wants_to_play(player, true),
        Event::KillClient { player } => {
            note_outage(machines, 0);
            machines.kill_client(player);
        }
        Event::Link { loss: ..=10, frames, .. } => {
            machines.ledger.lock().noise.push(now..now + u32::from(frames) + AFTERMATH);
            machines.faults.add(event, now + u32::from(frames));
        }
        // Only a cluster has a bus, or a store that can be made to fail.
        Event::Bus { .. } | Event::Partition { .. } | Event::Store { .. } | Event::Leave { .. }
            if !deployment.is_cluster() => {}
        Event::Link { frames, .. }
        | Event::Bus { frames, .. }
        | Event::Partition { frames, .. }
        | Event::Store { frames, .. }
        | Event::Freeze { frames, .. } => {
            note_outage(machines, frames.into());
            machines.faults.add(event, now + u32::from(frames));
        }
        // With no store, nothing is promised of what comes after.
        Event::Kill { .. } | Event::KillAll {} | Event::Exit { .. } if !deployment.is_stored() => {}
        Event::Kill { server } => {
            note_outage(machines, 0);
            machines.kill_server(server);
        }
        Event::KillAll {} => {
            for server in 0..deployment.servers() {
                happen(machines, Event::Kill { server })?;
            }
        }
        Event::Exit { server } => {
            note_outage(machines, 0);
            if let Some(world) = machines.awake_server_mut(server) {
                world.write_message(AppExit::Success);
            }
            machines.step()?;
        }
        Event::Leave { server } => {
            note_outage(machines, u32::MAX);
            let world = machines.awake_server_mut(server);
            if let Some(mut cluster) = world.and_then(World::get_resource_mut::<Cluster>) {
                cluster.leave();
            }
        }
        Event::Start { server } => {
            if machines.start_server(server) {
                note_outage(machines, 0);
            }
        }
        Event::StepClock { server, seconds } => {
            note_outage(machines, u32::MAX);
            if let Some(world) = machines.awake_server_mut(server) {
                let mut network = world.resource_mut::<VirtualNetwork>();
                let step = Duration::from_secs(seconds.unsigned_abs().into());
                if seconds < 0 {
                    network.step_clock_back(step)
                } else {
                    network.step_clock_forwards(step)
                }
            }
        }
    }
    Ok(())
}

/// Pauses a server's `Time<Virtual>` for some frames, in which nothing there may glide.
fn pause(machines: &mut Machines, server: u8, frames: u8) -> Result<(), Failure> {
    let Some(world) = machines.awake_server_mut(server) else { return Ok(()) };
    world.resource_mut::<Time<Virtual>>().pause();
    let mut tracks = BTreeMap::<u16, (Vec3, u32)>::new();
    for _ in 0..frames {
        machines.step()?;
        let Some(world) = machines.awake_server_mut(server) else { continue };
        // A cluster has one pause, which another server may have ended.
        if !world.resource::<Role>().is_serving() || !world.resource::<Time<Virtual>>().is_paused()
        {
            continue;
        }
        for (tag, entity) in tagged(world).filter(|(_, entity)| is_master(*entity)) {
            let Some(place) = entity.get::<Transform>().map(|place| place.translation) else {
                continue;
            };
            let (last, moves) = tracks.entry(tag.id).or_insert((place, 0));
            *moves += u32::from(std::mem::replace(last, place) != place);
            if *moves > MOST_MOVES_IN_A_PAUSE {
                return Err(Failure::new(
                    "moves in a pause",
                    format!("{} {} is at {place}", tag.kind, tag.id),
                ));
            }
        }
    }
    if let Some(world) = machines.server_mut(server) {
        world.resource_mut::<Time<Virtual>>().unpause();
    }
    Ok(())
}
