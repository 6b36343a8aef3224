//! A disk in memory that can lose power, fill up and stall.

use std::{
    io,
    sync::{Arc, Condvar, Mutex},
};

use redb::{BackendError, StorageBackend};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    #[default]
    Working,
    Full,
    Stalled,
}

#[derive(Debug, Default)]
struct State {
    synced: Vec<u8>,
    current: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    health: Health,
    /// How many more writes and syncs there are before the power goes.
    life: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Disk(Mutex<State>, Condvar);

impl Disk {
    pub fn set(&self, health: Health) {
        self.0.lock().unwrap().health = health;
        self.1.notify_all();
    }

    pub fn lose_power_after(&self, operations: u32) {
        self.0.lock().unwrap().life = Some(operations);
    }

    pub fn is_dead(&self) -> bool {
        self.0.lock().unwrap().life == Some(0)
    }

    /// Cuts the power, and returns the disk as it comes back: with what was synced, and each other
    /// write with this chance.
    pub fn reboot(&self, chance: f32, rng: &mut fastrand::Rng) -> Arc<Self> {
        let mut state = self.0.lock().unwrap();
        state.life = Some(0);
        state.health = Health::Working;
        self.1.notify_all();
        drop(state);
        self.remains(chance, rng)
    }

    pub fn remains(&self, chance: f32, rng: &mut fastrand::Rng) -> Arc<Self> {
        let state = self.0.lock().unwrap();
        let mut bytes = state.synced.clone();
        for (at, data) in state.unsynced.iter().filter(|_| rng.f32() < chance) {
            if let Some(place) = bytes.get_mut(*at..at + data.len()) {
                place.copy_from_slice(data);
            }
        }
        let state = State { synced: bytes.clone(), current: bytes, ..State::default() };
        Arc::new(Self(Mutex::new(state), Condvar::new()))
    }

    fn change(&self, work: impl FnOnce(&mut State)) -> Result<(), BackendError> {
        let mut state = self
            .1
            .wait_while(self.0.lock().unwrap(), |state| state.health == Health::Stalled)
            .unwrap();
        state.life = state.life.map(|life| life.saturating_sub(1));
        match (state.life, state.health) {
            (Some(0), _) => Err(BackendError::Io(io::Error::other("the power is off"))),
            (_, Health::Full) => Err(BackendError::Io(io::Error::other("no space left on device"))),
            _ => {
                work(&mut state);
                Ok(())
            }
        }
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().unwrap().current.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.0.lock().unwrap().current[offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|state| state.current.resize(len as usize, 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|state| {
            state.synced.clone_from(&state.current);
            state.unsynced.clear();
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|state| {
            state.current[offset as usize..][..data.len()].copy_from_slice(data);
            state.unsynced.push((offset as usize, data.into()));
        })
    }
}
