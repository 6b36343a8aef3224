//! Opens and closes the store with each session that this app serves.

use bevy::prelude::*;

use super::{
    barriers::{lift_barriers, pass_barriers},
    journal::Journal,
};
use crate::{
    connection::server::hooks::{ServerClosing, ServerStarting},
    shared::systems::call,
};

/// Its error keeps the session from starting, and is reported as [`AmbitError::Store`](crate::AmbitError::Store).
pub type OpenStore = fn(&mut World) -> Result<(), String>;
/// It runs when all clients have left.
pub type CloseStore = fn(&mut World);

/// Insert it to have a store opened and closed with each session that this app serves.
#[derive(Resource, Clone, Copy)]
pub struct StoreHooks {
    open: OpenStore,
    close: CloseStore,
}

impl StoreHooks {
    /// `open` runs before any client can join.
    pub fn new(open: OpenStore, close: CloseStore) -> Self {
        Self { open, close }
    }
}

pub(super) fn open_store(InMut(starting): InMut<ServerStarting>, world: &mut World) {
    if let Some(&StoreHooks { open, .. }) = world.get_resource() {
        starting.store_error = open(world).err();
    }
}

/// The clients get the rest of their messages if the store closes with all of it stored.
pub(super) fn close_store(
    InMut(closing): InMut<ServerClosing>,
    hooks: Option<Res<StoreHooks>>,
    journal: Option<ResMut<Journal>>,
    mut commands: Commands,
) {
    let is_stopped = matches!(closing, ServerClosing::Stopped);
    if let Some(mut journal) = journal {
        commands.run_system_cached(pass_barriers);
        if is_stopped {
            journal.once_stored(Box::new(|world, stored| {
                if stored.is_ok() {
                    call(world, lift_barriers, ());
                }
            }));
        }
    }
    if let Some(hooks) = hooks.filter(|_| is_stopped) {
        commands.queue(hooks.close);
    }
}
