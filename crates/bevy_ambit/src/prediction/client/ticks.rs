//! Runs one of a client's ticks, for the first time or again.

use ambit_core::tick::input::InputValue;
use bevy::prelude::*;

use super::{
    history::{History, record},
    link::TickLink,
    timelines::Timelines,
};
use crate::{
    prediction::{
        display::{begin_step, end_step},
        effects::FiredEffects,
        input::{InputRights, LocalInputs, TickInputs},
        simulate::{WorldTick, simulate},
        types::RESOURCES,
    },
    shared::{
        error::AmbitError,
        ids::{NetId, NetIds},
        systems::call,
    },
};

/// Makes the next input from what the game has written, and returns its number. `None` once the session has ended.
pub(super) fn make_input(
    mut link: ResMut<TickLink>,
    mut local: ResMut<LocalInputs>,
    rights: InputRights,
    ids: Query<&NetId>,
) -> Option<u64> {
    link.newest.as_ref()?;
    let presses = local.take_tick(|entity| rights.allow(entity));
    let value =
        |(entity, kind), bytes| Some(InputValue { entity: ids.get(entity).ok()?.0, kind, bytes });
    let held = local.held.iter().filter_map(|(slot, bytes)| value(*slot, bytes.clone())).collect();
    let number = link.inputs.next_number();
    link.inputs.push(
        held,
        presses.into_iter().filter_map(|(slot, bytes, view)| Some((value(slot, bytes)?, view))),
    );
    Some(number)
}

pub(super) fn run_tick(world: &mut World, input: u64, is_replay: bool) {
    let link = world.resource::<TickLink>();
    let (tick, timestep) = link.tick_of(input);
    // Drawing needs the last step, and the one before it to tell a jump.
    let is_drawn = input + 2 >= link.inputs.next_number();
    call(world, load_inputs, input);
    if is_drawn {
        call(world, begin_step, ());
    }
    simulate(world, WorldTick { tick, timestep, is_replay, input: Some(input) });
    if is_drawn {
        call(world, end_step, ());
    }
    call(world, report_despawns, ());
    call(world, record, input);
}

fn load_inputs(
    In(input): In<u64>,
    link: Res<TickLink>,
    mut history: ResMut<History>,
    mut taken: ResMut<TickInputs>,
    mut fired: ResMut<FiredEffects>,
    ids: Res<NetIds>,
) {
    let resolve =
        |value: &InputValue| Some(((ids.find(value.entity)?, value.kind), value.bytes.clone()));
    taken.held = link.inputs.held(input).unwrap_or_default().iter().filter_map(resolve).collect();
    taken.presses =
        link.inputs.take_presses(input, &mut history.presses).iter().filter_map(resolve).collect();
    fired.press = (!taken.presses.is_empty()).then_some(history.presses);
}

fn report_despawns(mut timelines: ResMut<Timelines>, ids: Res<NetIds>, mut commands: Commands) {
    let is_gone =
        |(id, _): &(ambit_core::NetId, Entity)| *id != RESOURCES && ids.find(*id).is_none();
    for (id, entity) in Vec::from_iter(timelines.predicted().filter(is_gone)) {
        timelines.0.remove(&id);
        AmbitError::PredictedDespawned { entity }.report_later(&mut commands);
    }
}
