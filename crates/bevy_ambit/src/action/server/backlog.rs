//! Keeps a client's actions in order while one of them waits for another server.

use std::collections::{BTreeMap, VecDeque};

use ambit_core::wire::actions::ActionRequest;
use bevy::prelude::*;

use super::{Submitter, reject, start, state};
use crate::Rejection;

const MAX_WAITING_EACH: usize = 256;

#[derive(Default)]
pub(super) struct Backlogs(BTreeMap<Entity, VecDeque<(u64, ActionRequest)>>);

pub(super) fn block(world: &mut World, client: Entity) {
    state(world).backlogs.0.entry(client).or_default();
}

/// Starts an action, unless an earlier one is still to be decided.
pub(super) fn start_in_order(
    world: &mut World,
    client: Entity,
    number: u64,
    request: ActionRequest,
) {
    match state(world).backlogs.0.get_mut(&client) {
        None => start(world, client, number, request),
        Some(waiting) if waiting.len() < MAX_WAITING_EACH => waiting.push_back((number, request)),
        Some(_) => reject(world, Submitter::Remote(client, number), Rejection::TooManyPending),
    }
}

pub(super) fn resume(world: &mut World, client: Entity) {
    for (number, request) in state(world).backlogs.0.remove(&client).unwrap_or_default() {
        start_in_order(world, client, number, request);
    }
}

pub(super) fn reject_all(world: &mut World, client: Entity) {
    for (number, _) in state(world).backlogs.0.remove(&client).unwrap_or_default() {
        reject(world, Submitter::Remote(client, number), Rejection::Unreachable);
    }
}
