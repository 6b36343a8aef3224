//! Where a server's tasks tell the game's thread what has happened.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicU64, AtomicUsize, Ordering},
};

use crate::pipe::{GameEnd, Pipe, TaskEnd};

/// While the game's frames have stopped, no more connections than this wait for it.
const MAX_UNSEEN_CONNECTIONS: usize = 4_096;

pub(super) struct Opened {
    pub connection: u64,
    pub transport: &'static str,
    pub pipe: GameEnd,
}

#[derive(Default)]
pub(super) struct Events {
    pub opened: Vec<Opened>,
    /// The connections that have packets to read, or have closed. Each is listed once.
    pub readable: Vec<u64>,
    pub new_address: Option<String>,
}

#[derive(Default)]
pub(super) struct Hub {
    events: Mutex<Events>,
    address: Mutex<String>,
    last_connection: AtomicU64,
    /// The connections whose tasks are still running.
    pub running: AtomicUsize,
}

impl Hub {
    fn events(&self) -> MutexGuard<'_, Events> {
        self.events.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_events(&self) -> Events {
        std::mem::take(&mut self.events())
    }

    pub fn address(&self) -> String {
        self.address.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set_address(&self, address: String) {
        self.address.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&address);
        self.events().new_address = Some(address);
    }

    /// Gives the game a connection, once `open` has opened its pipe. `None` if too many wait already.
    pub fn add(
        self: &Arc<Self>,
        transport: &'static str,
        open: impl FnOnce(&Pipe),
    ) -> Option<Registration> {
        if self.events().opened.len() >= MAX_UNSEEN_CONNECTIONS {
            return None;
        }
        let connection = self.last_connection.fetch_add(1, Ordering::Relaxed);
        let hub = Arc::downgrade(self);
        let announce = move || {
            if let Some(hub) = hub.upgrade() {
                hub.events().readable.push(connection);
            }
        };
        let (game, pipe) = Pipe::ends(Some(Box::new(announce)));
        open(&pipe);
        self.events().opened.push(Opened { connection, transport, pipe: game });
        self.running.fetch_add(1, Ordering::Relaxed);
        Some(Registration { pipe, hub: self.clone() })
    }
}

/// A connection's task holds it while it runs.
pub(super) struct Registration {
    pub pipe: TaskEnd,
    hub: Arc<Hub>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.hub.running.fetch_sub(1, Ordering::Relaxed);
    }
}
