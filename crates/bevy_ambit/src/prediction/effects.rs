//! Sounds and other effects of a tick, which must not be repeated when the tick is.

use std::any::TypeId;

use ambit_core::tick::snapshot::InputStatus;
use bevy::{ecs::system::SystemParam, prelude::*};

use super::simulate::WorldTick;

/// A replay may move an effect this many ticks earlier. It may also wait this long for the server's state to have it.
const SLACK_TICKS: u64 = 16;

struct Fired {
    type_id: TypeId,
    source: Entity,
    /// The number of the input of its tick.
    input: u64,
    /// See [`FiredEffects::press`].
    press: Option<u64>,
    /// Whether a rollback has undone that tick, and none since has had the effect.
    is_undone: bool,
}

/// On a client, the effects of the ticks that may yet be rolled back. Oldest first.
#[derive(Resource, Default)]
pub(super) struct FiredEffects {
    all: Vec<Fired>,
    /// If the running tick has a press, how many have been taken with it.
    pub press: Option<u64>,
}

impl Fired {
    /// Whether the server has yet to run its tick, or to take a press that came late for that tick.
    fn is_after(&self, status: InputStatus) -> bool {
        self.input > status.number || self.press > Some(status.presses)
    }
}

impl FiredEffects {
    pub fn roll_back_to(&mut self, status: InputStatus) {
        for fired in &mut self.all {
            fired.is_undone |= fired.is_after(status);
        }
    }

    /// The server has come this far.
    pub fn confirm(&mut self, status: InputStatus) {
        self.all
            .retain(|fired| fired.is_after(status) || fired.input + SLACK_TICKS > status.number);
    }

    /// Returns whether it is new, and not one that has been fired before a rollback.
    fn note(&mut self, type_id: TypeId, source: Entity, input: u64) -> bool {
        let is_same = |fired: &&mut Fired| {
            fired.is_undone
                && (fired.type_id, fired.source) == (type_id, source)
                && fired.input <= input + SLACK_TICKS
        };
        if let Some(fired) = self.all.iter_mut().find(is_same) {
            fired.input = input;
            fired.press = self.press;
            fired.is_undone = false;
            return false;
        }
        self.all.push(Fired { type_id, source, input, press: self.press, is_undone: false });
        true
    }
}

/// Triggers events from [`Simulate`](crate::ticks::Simulate) once, however often their tick is replayed. Play
/// sounds, spawn particles and submit actions in their observers.
///
/// An effect that a replay moves to another tick is still the same one, and one that first happens in a replay is
/// triggered then. One that turns out not to have happened cannot be taken back.
#[derive(SystemParam)]
pub struct Effects<'w, 's> {
    fired: ResMut<'w, FiredEffects>,
    tick: Res<'w, WorldTick>,
    commands: Commands<'w, 's>,
}

impl Effects<'_, '_> {
    /// Triggers `event`, unless this tick is a repeat of one in which `source` had an event of its type.
    pub fn trigger<'a, E: Event<Trigger<'a>: Default>>(&mut self, source: Entity, event: E) {
        if self.tick.input.is_none_or(|input| self.fired.note(TypeId::of::<E>(), source, input)) {
            self.commands.trigger(event);
        }
    }
}
