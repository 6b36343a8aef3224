//! Tick inputs, and the predicted state that they change.

use bevy::prelude::*;
use bevy_ambit::{AmbitSystems, prelude::*, ticks::*};
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Rules, SIGHT, components::Stride};
use crate::{ledger::SharedLedger, plan::Switch};

/// What the player holds, and has pressed since the last frame.
#[derive(Resource, Default)]
pub struct Pedals {
    pub pace: i8,
    pub stomps: Vec<u32>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Pace(i8);

/// Each has a number of its own.
#[derive(Clone, Serialize, Deserialize)]
struct Stomp(u32);

pub fn plugin(app: &mut App) {
    app.init_resource::<Pedals>();
    if app.world().resource::<Rules>().has(Switch::Ticks) {
        app.add_input::<Pace>()
            .add_press::<Stomp>()
            .predict::<Stride>()
            .persist::<Stride>("stride")
            .add_systems(PreUpdate, write_inputs.after(AmbitSystems::DeadReckon))
            .add_systems(Simulate, stride);
    }
}

/// Gives a new avatar its predicted state, and zones on all three timelines.
pub fn equip(avatar: &mut EntityWorldMut) {
    let zones = [
        Zone::within(SIGHT / 4.0).predicted(),
        Zone::within(SIGHT / 2.0).interpolated(),
        Zone::within(SIGHT),
    ];
    avatar.insert((Stride::default(), ConsistencyZones::new(zones)));
}

fn write_inputs(
    avatar: Single<Entity, (With<Controlled>, With<Stride>)>,
    mut pedals: ResMut<Pedals>,
    mut inputs: Inputs,
    ledger: Res<SharedLedger>,
) {
    inputs.set(*avatar, Pace(if ledger.lock().is_over { 0 } else { pedals.pace }));
    for number in pedals.stomps.drain(..) {
        inputs.press(*avatar, Stomp(number));
    }
}

fn stride(
    mut avatars: Query<
        (&Input<Pace>, &InputPress<Stomp>, &mut Stride, Has<Owned>),
        With<Simulated>,
    >,
    ledger: Res<SharedLedger>,
) {
    for (pace, stomp, mut stride, is_master) in &mut avatars {
        if pace.0 != 0 {
            stride.distance += i64::from(pace.0);
        }
        if let Some(&Stomp(number)) = stomp.get() {
            if is_master && stride.stomps.contains(&number) {
                ledger.lock().fail("repeated press", format!("stomp {number} has counted twice"));
            }
            stride.stomps.push(number);
        }
    }
}
