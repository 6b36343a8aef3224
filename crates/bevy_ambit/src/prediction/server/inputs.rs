//! Takes clients' inputs off the wire, and one of each client's into every tick.

use ambit_core::{
    motion::Rate,
    tick::input::{InputPacket, InputValue},
    wire::messages::WireMessage,
};
use bevy::prelude::*;

use super::{clock::ServerTick, stream::Streams};
use crate::{
    connection::server::handlers::BatchedMessages,
    motion::time_scale::TimeScale,
    prediction::{
        input::{InputRights, InputTypes, LocalInputs, TickInputs},
        settings::{TickSettings, TickStats},
    },
    replication::components::ControlledBy,
    shared::ids::NetIds,
};

pub(super) fn receive_inputs(
    batches: Res<BatchedMessages>,
    mut streams: ResMut<Streams>,
    mut stats: ResMut<TickStats>,
    time: Res<Time<Real>>,
) {
    for ((connection, client), message) in batches.0[&InputPacket::TAG].iter() {
        let Some(stream) =
            streams.0.get_mut(&client).filter(|stream| stream.connection == connection)
        else {
            continue;
        };
        let is_taken = InputPacket::decode(message).is_ok_and(|packet| {
            stream.sender.handle_ack(packet.acknowledged, time.elapsed());
            stream.inputs.handle(packet).is_ok()
        });
        stats.dropped_inputs += u64::from(!is_taken);
    }
}

/// No tick would take them, and they should not all happen when the game goes on.
pub(super) fn drop_presses_while_paused(scale: Res<TimeScale>, mut local: ResMut<LocalInputs>) {
    if scale.rate() == Rate::PAUSED {
        local.presses.clear();
    }
}

pub(super) fn take_inputs(
    mut streams: ResMut<Streams>,
    (mut local, mut taken): (ResMut<LocalInputs>, ResMut<TickInputs>),
    (rights, controllers): (InputRights, Query<&ControlledBy>),
    (ids, types, now): (Res<NetIds>, Res<InputTypes>, Res<ServerTick>),
    (settings, mut stats): (Res<TickSettings>, ResMut<TickStats>),
) {
    let presses = local.take_tick(|entity| rights.allow(entity));
    taken.presses = presses.into_iter().map(|(slot, bytes, _)| (slot, bytes)).collect();
    taken.held = local.held.iter().map(|(slot, bytes)| (*slot, bytes.clone())).collect();

    for (&client, stream) in &mut streams.0 {
        let input = stream.inputs.take();
        let mut dropped = 0;
        let mut admit = |value: &InputValue, is_press| {
            let is_controlled =
                |entity: &Entity| controllers.get(*entity) == Ok(&ControlledBy(client));
            let entity = ids
                .find(value.entity)
                .filter(is_controlled)
                .filter(|_| types.has(value.kind, is_press));
            dropped += u64::from(entity.is_none());
            Some(((entity?, value.kind), value.bytes.clone()))
        };
        taken.held.extend(input.held.iter().filter_map(|value| admit(value, false)));
        taken.presses.extend(input.presses.iter().filter_map(|press| admit(&press.value, true)));
        stats.dropped_inputs += dropped;
        stats.missed_inputs += u64::from(input.is_missing && !input.held.is_empty());
        match input.presses.last().map(|press| press.view).or(input.view) {
            Some(view) => stream.claim_view(view, &now, &settings, &mut stats),
            None => stream.advance_view(&now),
        }
    }
}
