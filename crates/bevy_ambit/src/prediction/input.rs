//! Inputs: what a player writes in each frame, and what the game's systems read in each tick.

use std::{
    any::{TypeId, type_name},
    collections::{BTreeMap, VecDeque},
    ops::Deref,
};

use ambit_core::{
    Kind,
    codec::{self, Schema},
    tick::input::{MAX_HELD, MAX_INPUT_BYTES},
    wire::view::View,
};
use bevy::{ecs::system::SystemParam, prelude::*};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{settings::TickStats, simulate::PrepareTick};
use crate::{
    replication::components::{Controlled, ControlledBy},
    shared::{
        disabling::DisablingAppExt,
        error::{AmbitError, SERDE_LIMITS},
        ids::Owned,
        level::Level,
        registry::{Declared, Types, registered, short_name},
        role::Role,
    },
};

/// An entity takes one press of a type in each tick, and this many may wait their turn.
const MAX_WAITING_PRESSES: usize = 8;
/// The most that all of a client's held inputs may take up, so that they fit a datagram.
const MAX_HELD_BYTES: usize = 640;

/// What can be an input: any serde type that encodes to at most 128 bytes. It names an entity by its
/// [`NetId`](crate::NetId), and an `Entity` in one is an error.
pub trait TickInput: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> TickInput for T {}

/// The value of a [held input](crate::ticks::TicksAppExt::add_input) in this tick. Ambit keeps one on each entity
/// that a client controls, or that has been given [`Inputs`].
///
/// If a client's input is late, the server repeats the last for half a second, and then uses the default. It also
/// uses the default for a value that has a NaN or an infinity. A client can send any other, so check its range.
#[derive(Component, Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
#[require(TakesInput)]
pub struct Input<I: Send + Sync + 'static>(I);

impl<I: Send + Sync + 'static> Deref for Input<I> {
    type Target = I;

    fn deref(&self) -> &I {
        &self.0
    }
}

/// Whether this tick has a [press](crate::ticks::TicksAppExt::add_press) of `P`. Ambit keeps one on each entity
/// that a client controls, or that has been given [`Inputs`].
#[derive(Component, Debug)]
pub struct InputPress<P: Send + Sync + 'static>(Option<P>);

impl<P: Send + Sync + 'static> InputPress<P> {
    /// The press, in the one tick that has it.
    pub fn get(&self) -> Option<&P> {
        self.0.as_ref()
    }

    /// Whether this tick has one.
    pub fn is_pressed(&self) -> bool {
        self.0.is_some()
    }
}

/// It has a component for every type of input.
#[derive(Component, Default)]
pub(super) struct TakesInput;

/// In the order of the manifest.
#[derive(Resource, Default)]
pub(super) struct InputTypes {
    held: Vec<TypeId>,
    presses: Vec<TypeId>,
}

impl InputTypes {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.presses.is_empty()
    }

    pub fn has(&self, kind: u8, is_press: bool) -> bool {
        usize::from(kind) < if is_press { self.presses.len() } else { self.held.len() }
    }
}

/// An entity, and an input type by its place in the manifest.
pub(super) type Slot = (Entity, u8);

/// What this app's own systems have written, for the coming ticks.
#[derive(Resource, Default)]
pub(super) struct LocalInputs {
    pub held: BTreeMap<Slot, Vec<u8>>,
    pub presses: BTreeMap<Slot, VecDeque<(Vec<u8>, View)>>,
    /// On a client, the moment that the last frame drew.
    pub view: Option<View>,
}

impl LocalInputs {
    /// Drops the inputs of the entities that this app may no longer give any, and takes one tick's presses.
    pub fn take_tick(&mut self, is_own: impl Fn(Entity) -> bool) -> Vec<(Slot, Vec<u8>, View)> {
        self.held.retain(|(entity, _), _| is_own(*entity));
        self.presses.retain(|(entity, _), waiting| is_own(*entity) && !waiting.is_empty());
        let first = |(slot, waiting): (&Slot, &mut VecDeque<_>)| {
            waiting.pop_front().map(|(bytes, view)| (*slot, bytes, view))
        };
        self.presses.iter_mut().filter_map(first).collect()
    }
}

/// The encoded inputs of the tick that is about to run. A client decodes its own too, so that both sides round alike.
#[derive(Resource, Default)]
pub(super) struct TickInputs {
    pub held: Vec<(Slot, Vec<u8>)>,
    pub presses: Vec<(Slot, Vec<u8>)>,
}

/// Whether this app's own systems may give an entity inputs.
#[derive(SystemParam)]
pub(super) struct InputRights<'w, 's> {
    entities: Query<'w, 's, (Has<Controlled>, Has<ControlledBy>, Has<Owned>)>,
}

impl InputRights<'_, '_> {
    pub fn allow(&self, entity: Entity) -> bool {
        matches!(self.entities.get(entity), Ok((true, ..) | (_, false, true)))
    }
}

/// Gives entities their inputs for the coming ticks. For the least delay, use it in `PreUpdate`, after Bevy's
/// `InputSystems`.
///
/// An entity must be [`Controlled`], and each has its own inputs, as for several players at one machine. An app that
/// holds the masters may also steer any that no client controls, such as a bot.
#[derive(SystemParam)]
pub struct Inputs<'w, 's> {
    local: ResMut<'w, LocalInputs>,
    types: Res<'w, InputTypes>,
    rights: InputRights<'w, 's>,
    role: Res<'w, Role>,
    commands: Commands<'w, 's>,
}

impl Inputs<'_, '_> {
    /// Sets a held input, for every tick until it is set again.
    pub fn set<I: TickInput>(&mut self, entity: Entity, input: I) {
        let encoded = self.encode(entity, &input, &self.types.held, "add_input");
        let result = encoded.and_then(|(slot, bytes)| {
            let others = self.local.held.iter().filter(|(other, _)| **other != slot);
            let is_too_much = *self.role == Role::Client
                && (others.clone().count() >= MAX_HELD
                    || bytes.len() + others.map(|(_, bytes)| bytes.len()).sum::<usize>() > MAX_HELD_BYTES);
            if is_too_much {
                return Err(format!(
                    "a client may hold {MAX_HELD} inputs of {MAX_HELD_BYTES} bytes in all; command a large \
                     group with actions"
                ));
            }
            self.local.held.insert(slot, bytes);
            Ok(())
        });
        self.report::<I>(result);
    }

    /// Adds a press. Exactly one tick has it, whatever the frame rate and the loss.
    pub fn press<P: TickInput>(&mut self, entity: Entity, press: P) {
        let encoded = self.encode(entity, &press, &self.types.presses, "add_press");
        let result = encoded.and_then(|(slot, bytes)| {
            let view = self.local.view.unwrap_or_default();
            let waiting = self.local.presses.entry(slot).or_default();
            if waiting.len() == MAX_WAITING_PRESSES {
                return Err("it is pressed more often than there are ticks; make a button that is held part of an \
                            input, with `add_input`"
                    .into());
            }
            waiting.push_back((bytes, view));
            Ok(())
        });
        self.report::<P>(result);
    }

    fn encode<T: TickInput>(
        &self,
        entity: Entity,
        value: &T,
        types: &[TypeId],
        call: &str,
    ) -> Result<(Slot, Vec<u8>), String> {
        let kind = types.iter().position(|known| *known == TypeId::of::<T>());
        let kind =
            kind.ok_or_else(|| format!("call `{call}::<{}>()` on both sides", short_name::<T>()))?;
        if !self.rights.allow(entity) {
            return Err(
                "this app's player does not control the entity; query for `With<Controlled>`"
                    .into(),
            );
        }
        if !codec::is_finite(value) {
            return Err("it has a NaN or an infinity; look for `normalize` of a zero vector".into());
        }
        if codec::holds::<Entity, _>(value) {
            return Err("it has an `Entity`, which is another one on the server; send that entity's `NetId`, and find \
                        it with `NetIds`"
                .into());
        }
        let bytes =
            Schema::of::<T>().encode(value).map_err(|cause| format!("{cause}; {SERDE_LIMITS}"))?;
        if bytes.len() > MAX_INPUT_BYTES {
            return Err(format!(
                "it is over the limit of {MAX_INPUT_BYTES} bytes; send large values as messages"
            ));
        }
        Ok(((entity, kind as u8), bytes))
    }

    fn report<T>(&mut self, result: Result<(), String>) {
        if let Err(cause) = result {
            AmbitError::Input { name: type_name::<T>(), cause }.report_later(&mut self.commands);
        }
    }
}

/// The systems that each give the entities one type of input, in any order.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct ApplyEachType;

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<InputTypes>()
        .init_resource::<LocalInputs>()
        .init_resource::<TickInputs>()
        .add_observer_for_all(|add: On<Add, ControlledBy>, mut commands: Commands| {
            commands.entity(add.entity).try_insert_if_new(TakesInput);
        })
        .configure_sets(PrepareTick, ApplyEachType.ambiguous_with(ApplyEachType).after(equip_bots))
        .add_systems(PrepareTick, equip_bots);
}

fn equip_bots(
    inputs: Res<TickInputs>,
    unequipped: Query<(), Without<TakesInput>>,
    mut commands: Commands,
) {
    for &((entity, _), _) in inputs.held.iter().chain(&inputs.presses) {
        if unequipped.contains(entity) {
            commands.entity(entity).try_insert(TakesInput);
        }
    }
}

/// Returns its place in the manifest, or `None` if `T` is there already.
fn add_type<T: TickInput>(types: &mut Vec<TypeId>) -> Option<u8> {
    let kind = u8::try_from(types.len()).expect("over 256 input types");
    (!types.contains(&TypeId::of::<T>())).then(|| {
        types.push(TypeId::of::<T>());
        kind
    })
}

/// The good values of one type.
fn decode<'a, T: TickInput>(
    values: &'a [(Slot, Vec<u8>)],
    kind: u8,
    stats: &'a mut TickStats,
) -> impl Iterator<Item = (Entity, T)> + 'a {
    let schema = Schema::of::<T>();
    values.iter().filter(move |(slot, _)| slot.1 == kind).filter_map(move |((entity, _), bytes)| {
        let value = schema.decode::<T>(bytes).ok().filter(codec::is_finite);
        stats.dropped_inputs += u64::from(value.is_none());
        Some((*entity, value?))
    })
}

/// Returns the kind that stands for it in snapshots, or `None` if it was registered already.
pub(crate) fn register_input<I: TickInput + Default>(app: &mut App) -> Option<Kind> {
    let kind = add_type::<I>(&mut registered::<InputTypes>(app).held)?;
    Types::of(app).inputs.push(Declared::of::<I>(Level::default()));
    let apply = move |mut entities: Query<(&mut Input<I>, Has<Owned>, Has<Controlled>)>,
                      inputs: Res<TickInputs>,
                      mut stats: ResMut<TickStats>| {
        // Another player's entity keeps what the server last had for it.
        for (mut input, is_owned, is_controlled) in &mut entities {
            if is_owned || is_controlled {
                input.0 = I::default();
            }
        }
        for (entity, value) in decode(&inputs.held, kind, &mut stats) {
            if let Ok((mut input, ..)) = entities.get_mut(entity) {
                input.0 = value;
            }
        }
    };
    app.add_systems(PrepareTick, apply.in_set(ApplyEachType)).add_observer_for_all(
        |add: On<Add, TakesInput>, mut commands: Commands| {
            commands.entity(add.entity).try_insert_if_new(Input::<I>::default());
        },
    );
    Some(Kind(u16::MAX - u16::from(kind)))
}

pub(crate) fn register_press<P: TickInput>(app: &mut App) {
    let Some(kind) = add_type::<P>(&mut registered::<InputTypes>(app).presses) else { return };
    Types::of(app).presses.push(Declared::of::<P>(Level::default()));
    let apply = move |mut entities: Query<&mut InputPress<P>>,
                      inputs: Res<TickInputs>,
                      mut stats: ResMut<TickStats>| {
        for mut press in entities.iter_mut().filter(|press| press.is_pressed()) {
            press.0 = None;
        }
        for (entity, value) in decode(&inputs.presses, kind, &mut stats) {
            if let Ok(mut press) = entities.get_mut(entity) {
                press.0 = Some(value);
            }
        }
    };
    app.add_systems(PrepareTick, apply.in_set(ApplyEachType)).add_observer_for_all(
        |add: On<Add, TakesInput>, mut commands: Commands| {
            commands.entity(add.entity).try_insert_if_new(InputPress::<P>(None));
        },
    );
}
