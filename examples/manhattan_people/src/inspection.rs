//! Lets a remote client's overlay see the server, if the server is told to.

use bevy::prelude::*;
use bevy_ambit::inspect::{Access, RemoteInspectionPlugin};

/// What every client may do, since the demo has no logins. With no such resource, that is nothing.
#[derive(Resource)]
pub struct EveryonesAccess(pub Access);

/// Every app adds it straight after the game.
pub fn plugin(app: &mut App) {
    app.add_plugins(RemoteInspectionPlugin::new(|world, _| {
        world.get_resource::<EveryonesAccess>().map_or(Access::None, |everyone| everyone.0)
    }));
}
