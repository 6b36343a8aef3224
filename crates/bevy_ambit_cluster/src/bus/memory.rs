//! A bus for servers in one process.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use ambit_core::link::FaultyLink;
use bevy_ambit::{LinkConditions, sharding::ServerId};

use super::{Bus, MAX_WAITING};

#[derive(Default)]
pub(crate) struct BrokerState {
    queues: BTreeMap<ServerId, Vec<Vec<u8>>>,
    conditions: LinkConditions,
    seed: u64,
    /// The servers that can neither send nor receive.
    pub isolated: Vec<ServerId>,
    /// The servers that reach only each other.
    pub partition: Vec<ServerId>,
}

#[derive(Clone, Default)]
pub(crate) struct Broker(Arc<Mutex<BrokerState>>);

pub(crate) struct MemoryBus {
    broker: Broker,
    listening: Option<(ServerId, FaultyLink<Vec<u8>>)>,
}

impl Broker {
    pub fn lock(&self) -> MutexGuard<'_, BrokerState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_faults(&self, conditions: LinkConditions, seed: u64) {
        let mut state = self.lock();
        state.conditions = conditions;
        state.seed = seed;
    }

    pub fn connect(&self) -> MemoryBus {
        MemoryBus { broker: self.clone(), listening: None }
    }
}

impl Bus for MemoryBus {
    fn listen(&mut self, _: u64, me: ServerId) {
        let mut state = self.broker.lock();
        state.queues.insert(me, Vec::new());
        self.listening = Some((me, FaultyLink::new(state.seed ^ u64::from(me.0) << 32)));
    }

    fn send(&mut self, to: ServerId, packet: Vec<u8>) {
        let mut state = self.broker.lock();
        let me = self.listening.as_ref().map(|(me, _)| *me);
        let is_isolated = state.isolated.iter().any(|server| *server == to || Some(*server) == me);
        let is_inside = |server| state.partition.contains(&server);
        if is_isolated || me.is_some_and(is_inside) != is_inside(to) {
            return;
        }
        if let Some(waiting) = state.queues.get_mut(&to)
            && waiting.len() < MAX_WAITING
        {
            waiting.push(packet);
        }
    }

    fn receive(&mut self, now: Duration) -> Option<Vec<u8>> {
        let (me, link) = self.listening.as_mut()?;
        let state = &mut *self.broker.lock();
        for packet in state.queues.get_mut(me)?.drain(..) {
            let size = packet.len();
            link.send(packet, size, &state.conditions, now);
        }
        link.poll(now)
    }
}

impl Drop for MemoryBus {
    fn drop(&mut self) {
        if let Some((me, _)) = &self.listening {
            self.broker.lock().queues.remove(me);
        }
    }
}
