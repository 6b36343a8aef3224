//! A bus for servers in one process.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use ambit_core::link::FaultyLink;
use bevy_ambit::{LinkConditions, border::ServerId};

use super::{Bus, MAX_WAITING};

#[derive(Default)]
pub(crate) struct Shared {
    boxes: BTreeMap<ServerId, Vec<Vec<u8>>>,
    conditions: LinkConditions,
    seed: u64,
    /// The servers that can neither send nor receive.
    pub isolated: Vec<ServerId>,
    /// The servers that reach only each other.
    pub partition: Vec<ServerId>,
}

#[derive(Clone, Default)]
pub(crate) struct Exchange(Arc<Mutex<Shared>>);

pub(crate) struct Port {
    exchange: Exchange,
    listening: Option<(ServerId, FaultyLink<Vec<u8>>)>,
}

impl Exchange {
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_faults(&self, conditions: LinkConditions, seed: u64) {
        let mut shared = self.lock();
        (shared.conditions, shared.seed) = (conditions, seed);
    }

    pub fn port(&self) -> Port {
        Port { exchange: self.clone(), listening: None }
    }
}

impl Bus for Port {
    fn listen(&mut self, _: u64, me: ServerId) {
        let mut shared = self.exchange.lock();
        shared.boxes.insert(me, Vec::new());
        self.listening = Some((me, FaultyLink::new(shared.seed ^ u64::from(me.0) << 32)));
    }

    fn send(&mut self, to: ServerId, packet: Vec<u8>) {
        let mut shared = self.exchange.lock();
        let me = self.listening.as_ref().map(|it| it.0);
        let is_isolated = shared.isolated.iter().any(|server| *server == to || Some(*server) == me);
        let is_inside = |server| shared.partition.contains(&server);
        if is_isolated || me.is_some_and(is_inside) != is_inside(to) {
            return;
        }
        if let Some(waiting) = shared.boxes.get_mut(&to)
            && waiting.len() < MAX_WAITING
        {
            waiting.push(packet);
        }
    }

    fn receive(&mut self, now: Duration) -> Option<Vec<u8>> {
        let (me, link) = self.listening.as_mut()?;
        let shared = &mut *self.exchange.lock();
        for packet in shared.boxes.get_mut(me)?.drain(..) {
            let size = packet.len();
            link.send(packet, size, &shared.conditions, now);
        }
        link.poll(now)
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.listening.iter().for_each(|(me, _)| _ = self.exchange.lock().boxes.remove(me));
    }
}
