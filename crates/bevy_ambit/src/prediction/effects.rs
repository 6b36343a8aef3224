//! Sounds and other effects of a tick, which must not be repeated when the tick is.

use std::any::TypeId;

use bevy::{ecs::system::SystemParam, prelude::*};

use super::simulate::WorldTick;

/// A replay may move an effect this many ticks earlier. It may also wait this long for the server's state to have it.
const SLACK_TICKS: u64 = 16;

struct Fired {
    type_id: TypeId,
    source: Entity,
    /// The number of the input of its tick.
    input: u64,
    /// Whether a rollback has undone that tick, and none since has had the effect.
    is_undone: bool,
}

/// On a client, the effects of the ticks that may yet be rolled back. Oldest first.
#[derive(Resource, Default)]
pub(super) struct FiredEffects(Vec<Fired>);

impl FiredEffects {
    pub fn roll_back_to(&mut self, input: u64) {
        for fired in &mut self.0 {
            fired.is_undone |= fired.input > input;
        }
    }

    /// The server has run the tick of `input`.
    pub fn confirm(&mut self, input: u64) {
        self.0.retain(|fired| fired.input + SLACK_TICKS > input);
    }

    /// Returns whether it is new, and not one that has been fired before a rollback.
    fn note(&mut self, type_id: TypeId, source: Entity, input: u64) -> bool {
        let is_same = |fired: &&mut Fired| {
            fired.is_undone
                && (fired.type_id, fired.source) == (type_id, source)
                && fired.input <= input + SLACK_TICKS
        };
        if let Some(fired) = self.0.iter_mut().find(is_same) {
            fired.input = input;
            fired.is_undone = false;
            return false;
        }
        self.0.push(Fired { type_id, source, input, is_undone: false });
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
